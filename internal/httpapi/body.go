package httpapi

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/klauspost/compress/gzip"
)

// MaxInflatedBytes bounds a request once it is decompressed.
const MaxInflatedBytes = 32 << 20

// ReadBody returns a raw route's body, decompressed if its Content-Encoding is gzip. Any other
// encoding is refused, unless it is listed in own, which means that the route decodes it.
func ReadBody(w http.ResponseWriter, request *http.Request, own ...string) ([]byte, error) {
	if request.ContentLength > MaxBodyBytes {
		return nil, tooLarge(MaxBodyBytes)
	}
	reader := io.Reader(http.MaxBytesReader(w, request.Body, MaxBodyBytes))
	limit := int64(MaxInflatedBytes)
	switch encoding := strings.ToLower(request.Header.Get("Content-Encoding")); {
	case encoding == "gzip":
		inflated, err := gzip.NewReader(reader)
		if err != nil {
			return nil, Status(http.StatusBadRequest, "the body is not gzip: "+err.Error())
		}
		reader = inflated
	case encoding != "" && encoding != "identity" && !slices.Contains(own, encoding):
		return nil, Status(http.StatusUnsupportedMediaType,
			fmt.Sprintf("Content-Encoding %q is not supported here", encoding))
	}
	body := bytes.NewBuffer(make([]byte, 0, max(0, request.ContentLength)+bytes.MinRead))
	_, err := body.ReadFrom(io.LimitReader(reader, limit+1))
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return nil, tooLarge(MaxBodyBytes)
	}
	if err != nil {
		return nil, Status(http.StatusBadRequest, "the body can't be read: "+err.Error())
	}
	if int64(body.Len()) > limit {
		return nil, tooLarge(limit)
	}
	return body.Bytes(), nil
}

func tooLarge(limit int64) error {
	return Status(http.StatusRequestEntityTooLarge,
		fmt.Sprintf("the body is larger than %d MiB: send it in parts", limit>>20))
}
