package chserver

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
)

const (
	defaultRegistry  = "https://registry.npmjs.org"
	packageScope     = "@chdb"
	maxManifestBytes = 16 << 20
)

// registry is the npm registry that the user's own settings name.
type registry struct {
	url string
	// authorization is the header that those settings give for url, if any.
	authorization string
}

// npmSettings holds npm's keys. The first source to set a key wins.
type npmSettings map[string]string

// userRegistry reads the environment, then ./.npmrc, then the user's .npmrc, as npm does.
func userRegistry(wanted release) registry {
	settings := npmSettings{}
	for _, pair := range os.Environ() {
		name, value, _ := strings.Cut(pair, "=")
		if key, ok := strings.CutPrefix(strings.ToLower(name), "npm_config_"); ok {
			settings.add(key, value)
		}
	}
	if home, err := os.UserHomeDir(); err == nil {
		settings.add("userconfig", filepath.Join(home, ".npmrc"))
	}
	// With no pinned digest, the registry decides which code runs. Then ignore ./.npmrc,
	// because the working directory may belong to somebody else.
	if wanted.digest != "" {
		settings.addFile(".npmrc")
	}
	settings.addFile(settings["userconfig"])
	settings.add("registry", defaultRegistry)
	settings.add(packageScope+":registry", settings["registry"])

	url := strings.TrimRight(settings[packageScope+":registry"], "/")
	return registry{url: url, authorization: settings.authorization(url)}
}

func (s npmSettings) add(key, value string) {
	if s[key] == "" {
		s[key] = value
	}
}

func (s npmSettings) addFile(path string) {
	text, err := os.ReadFile(path)
	if err != nil {
		return // Most people have no such file.
	}
	for line := range strings.Lines(string(text)) {
		if key, value, ok := strings.Cut(line, "="); ok {
			value = strings.Trim(strings.TrimSpace(value), `"'`)
			if strings.Contains(value, "${") {
				value = os.ExpandEnv(value)
			}
			s.add(strings.TrimSpace(key), value)
		}
	}
}

// authorization finds credentials scoped to url or to a parent path on its host.
func (s npmSettings) authorization(url string) string {
	_, place, _ := strings.Cut(url, "://")
	for ; place != "." && place != "/"; place = filepath.Dir(place) {
		if token := s["//"+place+"/:_authToken"]; token != "" {
			return "Bearer " + token
		}
		if basic := s["//"+place+"/:_auth"]; basic != "" {
			return "Basic " + basic
		}
	}
	return ""
}

func (r registry) get(ctx context.Context, path string) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, r.url+"/"+path, http.NoBody)
	if err != nil {
		return nil, fmt.Errorf("npm registry setting: %w", err)
	}
	if r.authorization != "" {
		request.Header.Set("Authorization", r.authorization)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, fmt.Errorf("ask the registry: %w", err)
	}
	if response.StatusCode != http.StatusOK {
		_ = response.Body.Close()
		return nil, &statusError{url: request.URL.Redacted(), code: response.StatusCode}
	}
	return response, nil
}

// digest asks the registry for the digest of a release that has none pinned.
func (r registry) digest(ctx context.Context, of release) (string, error) {
	response, err := r.get(ctx, packageScope+"%2f"+of.name)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	var manifest struct {
		Versions map[string]struct {
			Dist struct {
				Integrity string `json:"integrity"`
			} `json:"dist"`
		} `json:"versions"`
	}
	if err := json.NewDecoder(io.LimitReader(response.Body, maxManifestBytes)).Decode(&manifest); err != nil {
		return "", fmt.Errorf("read the registry's entry for %s: %w", of, err)
	}
	digest := manifest.Versions[of.version].Dist.Integrity
	if !strings.HasPrefix(digest, digestPrefix) {
		return "", fmt.Errorf("the registry lists no SHA-512 digest for %s", of)
	}
	return digest, nil
}

type statusError struct {
	url  string
	code int
}

func (e *statusError) Error() string {
	return fmt.Sprintf("GET %s: %d %s", e.url, e.code, http.StatusText(e.code))
}
