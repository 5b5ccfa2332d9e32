package assent

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"
	"net"
	"regexp"
)

// An AbortedError says that the transaction takes effect nowhere.
type AbortedError struct {
	ID     string
	Reason string
	// Kind is "rejected", "invalid", "requested", "conflict", "timeout" or "unavailable". It is empty
	// if the cause was lost with the transaction manager that knew it.
	Kind string
	// Err is the driver's error, if one was the cause.
	Err error
}

func (e *AbortedError) Error() string {
	if e.Reason == "" {
		return "assent: " + e.ID + " aborted: its transaction manager was lost"
	}
	return "assent: " + e.ID + " aborted: " + e.Reason
}

func (e *AbortedError) Unwrap() error { return e.Err }

// Retryable reports whether the work may succeed in a new transaction.
func (e *AbortedError) Retryable() bool {
	return e.Kind == "" || e.Kind == conflict || e.Kind == timeout || e.Kind == unavailable
}

// An UnknownError says that the transaction may have committed. Do not run its work again, but
// pass ID to [Client.Status] later.
type UnknownError struct {
	ID     string
	Reason string
}

func (e *UnknownError) Error() string {
	return "assent: the outcome of " + e.ID + " is not known, so ask for its status later: " + e.Reason
}

// An UnavailableError says that no transaction manager could serve a request. It started nothing,
// so it is safe to try again.
type UnavailableError struct{ Reason string }

func (e *UnavailableError) Error() string { return "assent: " + e.Reason }

// A RefusedError says that the request or the credential is wrong, and would be wrong again. It
// started nothing.
type RefusedError struct{ Reason string }

func (e *RefusedError) Error() string { return "assent: " + e.Reason }

// The kinds of an abort's cause.
const (
	conflict    = "conflict"
	timeout     = "timeout"
	unavailable = "unavailable"
	rejected    = "rejected"
	requested   = "requested"
)

// as returns the first error of type T in err's chain, or nil.
func as[T error](err error) (found T) {
	errors.As(err, &found)
	return found
}

var (
	// The MySQL driver's errors have no method that gives their code.
	mysqlCode = regexp.MustCompile(`^Error (\d+)`)
	// PostgreSQL's serialization failure, deadlock and lock timeout, and the last two of MySQL.
	conflicts = regexp.MustCompile(`^(40001|40P01|55P03|1213|1205)$`)
	// A server that is unreachable, full, read-only or shutting down, or has ended an idle session.
	outages = regexp.MustCompile(`^(08...|53...|57P0.|25006|25P03|1053|1290|1927|4031)$`)
)

// kindOf returns the kind of abort that a driver's error stands for.
func kindOf(err error) string {
	for ; err != nil; err = errors.Unwrap(err) {
		code := ""
		if coded, ok := err.(interface{ SQLState() string }); ok {
			code = coded.SQLState()
		} else if match := mysqlCode.FindStringSubmatch(err.Error()); match != nil {
			code = match[1]
		}
		_, isNetwork := err.(net.Error)
		switch {
		case conflicts.MatchString(code):
			return conflict
		case err == context.DeadlineExceeded:
			return timeout
		case outages.MatchString(code), isNetwork, err == driver.ErrBadConn, err == io.EOF,
			err == io.ErrUnexpectedEOF, err.Error() == "invalid connection":
			return unavailable
		}
	}
	return rejected
}
