package api

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/url"
	"strconv"
)

// call sends an operation, and decodes its answer.
func call[O any](ctx context.Context, c *Client, op operation, options []Option) (answer O, err error) {
	response, err := c.perform(ctx, op, options)
	if err != nil {
		return answer, err
	}
	return decode[O](response)
}

// callWith is call with a JSON body.
func callWith[O, I any](ctx context.Context, c *Client, op operation, body I, options []Option) (answer O, err error) {
	op.Body, err = encode(body)
	if err != nil {
		return answer, err
	}
	return call[O](ctx, c, op, options)
}

func (c *Client) perform(ctx context.Context, op operation, options []Option) (Response, error) {
	request, err := op.with(options)
	if err != nil {
		return Response{}, err
	}
	return c.Do(ctx, request)
}

func encode[T any](value T) (Body, error) {
	data, err := json.Marshal(value)
	if err != nil {
		return Body{}, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	return Body{ContentType: "application/json", Data: data}, nil
}

func decode[T any](response Response) (answer T, err error) {
	if err := json.Unmarshal(response.Body, &answer); err != nil {
		return answer, fmt.Errorf("decode the server's answer: %w", err)
	}
	return answer, nil
}

// withParameter returns a copy of a query with one parameter set.
func withParameter(query url.Values, name, value string) url.Values {
	changed := url.Values{}
	maps.Copy(changed, query)
	changed.Set(name, value)
	return changed
}

// parameters builds a query, leaving out zero values so that the server's defaults apply.
type parameters url.Values

func (p parameters) text(name string, values ...string) {
	for _, value := range values {
		if value != "" {
			p[name] = append(p[name], value)
		}
	}
}

func (p parameters) flag(name string, value bool) {
	if value {
		p.text(name, "true")
	}
}

func (p parameters) number(name string, value int) {
	if value != 0 {
		p.optionalNumber(name, &value)
	}
}

func (p parameters) optionalNumber(name string, value *int) {
	if value != nil {
		p.text(name, strconv.Itoa(*value))
	}
}
