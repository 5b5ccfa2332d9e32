package assent

import (
	"errors"
	"log"
	"net/http"
	"sync"
	"unicode/utf8"
)

// A Tx is an open transaction. Goroutines may share it, but must be done with it before the function
// that was given it returns.
type Tx struct {
	client *Client
	id     string
	// isOwner is true in the service that has begun the transaction, which alone commits it.
	isOwner bool

	mu      sync.Mutex
	isOver  bool
	running int
	work    []command
	hooks   []func(Status)
	// failure is the first failure. Once it is set, the commit is never sent.
	failure *AbortedError

	abortOnce   sync.Once
	abortAnswer Status
}

type command struct {
	Participant string   `json:"participant"`
	Command     string   `json:"command"`
	Args        []string `json:"args"`
}

// ID returns the transaction's id. Save it if you may need to ask for the outcome after a crash.
func (tx *Tx) ID() string { return tx.id }

// SetHeader adds the header that brings a called service into this transaction. If the call fails or
// times out, return an error, and do not repeat the call.
func (tx *Tx) SetHeader(header http.Header) { header.Set(Header, tx.id) }

// Add has a participant run a named statement at the commit. Only the service that has begun the
// transaction may call it. An error aborts the transaction, even if you ignore it.
func (tx *Tx) Add(participant, name string, args ...string) error {
	return tx.step(func() error {
		if !tx.isOwner {
			return &RefusedError{"only the service that commits can add a named statement: use Branch"}
		}
		for _, arg := range args {
			if !utf8.ValidString(arg) {
				return &RefusedError{"an argument is not UTF-8: encode it as text"}
			}
		}
		tx.mu.Lock()
		defer tx.mu.Unlock()
		tx.work = append(tx.work, command{participant, name, append([]string(nil), args...)})
		return nil
	})
}

// OnCommit calls hook once the transaction has committed everywhere. In a called service that is
// after the request has ended, on a goroutine of its own.
func (tx *Tx) OnCommit(hook func(Status)) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if tx.isOver {
		log.Printf("assent: a hook was added after %s had ended, so it does not run", tx.id)
		return
	}
	tx.hooks = append(tx.hooks, hook)
}

func (tx *Tx) runHooks(status Status) {
	for _, hook := range tx.hooks {
		func() {
			// A hook's panic must not pass for a failure of the transaction.
			defer func() {
				if value := recover(); value != nil {
					log.Printf("assent: a hook of %s panicked: %v", tx.id, value)
				}
			}()
			hook(status)
		}()
	}
}

// An ownFailure is the failure of a step of this package, as opposed to the user's work.
type ownFailure struct{ *AbortedError }

func (tx *Tx) own(kind, reason string, cause error) error {
	return ownFailure{&AbortedError{ID: tx.id, Reason: reason, Kind: kind, Err: cause}}
}

var errPanic = errors.New("the work panicked")

// step runs a part of the work. If it fails or panics, the transaction aborts.
func (tx *Tx) step(part func() error) (err error) {
	tx.mu.Lock()
	if tx.isOver {
		tx.mu.Unlock()
		return &RefusedError{tx.id + " has ended: use a Tx only in the function that was given it"}
	}
	tx.running++
	earlier := tx.failure
	tx.mu.Unlock()
	defer func() {
		if err != nil {
			err = tx.fail(err)
		}
		tx.mu.Lock()
		defer tx.mu.Unlock()
		tx.running--
	}()
	if earlier != nil {
		return ownFailure{earlier}
	}
	err = errPanic
	return part()
}

// run runs the whole of this service's work. If it returns nil, the transaction may commit.
func (tx *Tx) run(work func() error) (err error) {
	defer func() {
		tx.mu.Lock()
		tx.isOver = true
		if err == nil && tx.failure != nil {
			err = ownFailure{tx.failure}
		} else if err == nil && tx.running > 0 {
			err = tx.own("invalid", "a branch was still running when the work returned", nil)
		}
		tx.mu.Unlock()
		if err != nil {
			err = tx.fail(err)
		}
	}()
	err = errPanic
	return work()
}

// fail bars the commit and asks for an abort. It returns err, unless that is an ownFailure.
func (tx *Tx) fail(err error) error {
	failure, isOwn := err.(ownFailure)
	if !isOwn {
		failure.AbortedError = &AbortedError{ID: tx.id, Reason: err.Error(), Kind: requested, Err: err}
		if kindOf(err) == conflict {
			failure.Kind = conflict
		}
	}
	tx.mu.Lock()
	if tx.failure == nil {
		tx.failure = failure.AbortedError
	}
	tx.mu.Unlock()
	if tx.isAborted() && isOwn {
		return failure.AbortedError
	} else if isOwn {
		return &UnknownError{tx.id, failure.Reason}
	}
	return err
}

// abort asks for an abort, once. The reason has none of the user's data, since nodes log it.
func (tx *Tx) abort() Status {
	tx.abortOnce.Do(func() { tx.abortAnswer = tx.client.abort(tx.id, "the work of a service failed") })
	return tx.abortAnswer
}

// isAborted asks for an abort, and reports whether that is certain. Only the owner commits, so it
// knows even if no manager has answered.
func (tx *Tx) isAborted() bool {
	heard := tx.abort().Outcome
	return heard == Aborted || (tx.isOwner && heard != Committed)
}

// mayRetry reports whether the work, which has failed with err, may succeed in a new transaction.
func (tx *Tx) mayRetry(err error) bool {
	if !tx.isAborted() || as[*UnknownError](err) != nil {
		return false
	} else if aborted := as[*AbortedError](err); aborted != nil {
		return aborted.Retryable()
	}
	tx.mu.Lock()
	defer tx.mu.Unlock()
	return tx.failure.Kind == conflict
}
