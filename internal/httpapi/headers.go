package httpapi

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"strings"
)

// Tagged is an answer about something that has numbered versions.
type Tagged[T any] struct {
	Status int
	ETag   string `header:"ETag" doc:"The version, for If-Match"`
	Body   T
}

// Tag returns an answer with the status 200, and a version as its ETag.
func Tag[T any](version int, body T) *Tagged[T] {
	return &Tagged[T]{Status: http.StatusOK, ETag: strconv.Quote(strconv.Itoa(version)), Body: body}
}

// HandleTagged is Handle for an answer that has an ETag.
func HandleTagged[I, O any](r *Router, route Route, handle func(context.Context, *I) (*Tagged[O], error)) {
	register(r, route, handle)
}

// Preconditions is the headers that make a write conditional. Embed it in a route's input.
type Preconditions struct {
	IfMatch     string `header:"If-Match" maxLength:"1024" doc:"The ETag of the version that the write expects to replace"`
	IfNoneMatch string `header:"If-None-Match" maxLength:"1024" doc:"With *, the write only creates"`
}

// Check answers 412 unless the headers allow replacing a version of something. Version 0 is none.
func (p Preconditions) Check(what string, version int) error {
	switch {
	case p.IfMatch != "" && !matches(p.IfMatch, version):
		return Status(http.StatusPreconditionFailed,
			fmt.Sprintf("%s is at version %d, and not %.100s: read it again", what, version, p.IfMatch))
	case p.IfNoneMatch != "" && matches(p.IfNoneMatch, version):
		return Status(http.StatusPreconditionFailed, what+" exists already")
	}
	return nil
}

// matches takes a weak or unquoted tag too, since proxies and people write those.
func matches(tags string, version int) bool {
	for tag := range strings.SplitSeq(tags, ",") {
		tag = strings.Trim(strings.TrimPrefix(strings.TrimSpace(tag), "W/"), `"`)
		if tag == strconv.Itoa(version) || tag == "*" && version > 0 {
			return true
		}
	}
	return false
}
