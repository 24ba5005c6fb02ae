// Package configfile reads the small YAML files that configure a service.
package configfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"

	"go.yaml.in/yaml/v3"
)

const maxBytes = 1 << 20

// Read returns a file, unless it is far too large to be a configuration.
func Read(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxBytes+1))
	if err == nil && len(text) > maxBytes {
		err = fmt.Errorf("%s is larger than %d bytes", path, maxBytes)
	}
	return text, err
}

var (
	unknownKey = regexp.MustCompile(`field (.*) not found in type .*`)
	linePrefix = regexp.MustCompile(`^line (\d+)`)
)

// Decode fills in config from the text of the file called name. It reports every unknown key, with its line.
func Decode[T any](name string, text []byte, config *T) error {
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	decoder.KnownFields(true)
	err := decoder.Decode(config)
	if listed, several := errors.AsType[*yaml.TypeError](err); several {
		problems := make([]error, len(listed.Errors))
		for i, problem := range listed.Errors {
			problem = unknownKey.ReplaceAllString(problem, `unknown key "$1"`)
			problems[i] = errors.New(name + ":" + linePrefix.ReplaceAllString(problem, "$1"))
		}
		return errors.Join(problems...)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}
