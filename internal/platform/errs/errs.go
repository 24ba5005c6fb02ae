// Package errs holds the classes of error that callers can match, and that the HTTP API turns into a status.
package errs

import (
	"errors"
	"fmt"
)

// The classes of error.
var (
	ErrNotFound = errors.New("not found")
	// ErrInvalid is a request that would be refused again.
	ErrInvalid = errors.New("invalid request")
	// ErrConflict is a request that the present state does not allow.
	ErrConflict = errors.New("conflict")
)

// NotFound returns an error that matches ErrNotFound. Its arguments are those of fmt.Errorf.
func NotFound(format string, arguments ...any) error {
	return classifiedError{ErrNotFound, fmt.Errorf(format, arguments...)}
}

// Invalid returns an error that matches ErrInvalid. Its arguments are those of fmt.Errorf.
func Invalid(format string, arguments ...any) error {
	return classifiedError{ErrInvalid, fmt.Errorf(format, arguments...)}
}

// Conflict returns an error that matches ErrConflict. Its arguments are those of fmt.Errorf.
func Conflict(format string, arguments ...any) error {
	return classifiedError{ErrConflict, fmt.Errorf(format, arguments...)}
}

// classifiedError matches its class without putting the class into the message that users read.
type classifiedError struct{ class, cause error }

func (c classifiedError) Error() string   { return c.cause.Error() }
func (c classifiedError) Unwrap() []error { return []error{c.class, c.cause} }
