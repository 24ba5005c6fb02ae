package collect

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
)

func (c *Config) scrape(ctx context.Context, yield visitor) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, c.URL, nil)
	if err != nil {
		return errors.New("url is not a URL")
	}
	request.Header.Set("Accept", "text/plain;version=0.0.4")
	if c.BearerFile != "" {
		token, err := os.ReadFile(c.BearerFile)
		if err != nil {
			return err
		}
		request.Header.Set("Authorization", "Bearer "+strings.TrimSpace(string(token)))
	}
	response, err := http.DefaultClient.Do(request)
	if cause, wrapped := errors.AsType[*url.Error](err); wrapped {
		err = cause.Err
	}
	if err == nil {
		defer response.Body.Close()
		err = c.readAnswer(response, yield)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", request.URL.Redacted(), err)
	}
	return nil
}

func (c *Config) readAnswer(response *http.Response, yield visitor) error {
	if response.StatusCode != http.StatusOK {
		return errors.New("answered " + response.Status)
	}
	page := exposition{
		wanted:      c.wants,
		openMetrics: strings.HasPrefix(response.Header.Get("Content-Type"), "application/openmetrics-text"),
	}
	return page.read(response.Body, yield)
}
