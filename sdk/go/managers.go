package assent

// This file has the requests that run a transaction, and decides which may go to another manager.

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"regexp"
	"strings"
	"sync/atomic"
	"time"
)

// An Outcome is how far a transaction has come. Later releases may add values.
type Outcome string

const (
	// Committed means that the transaction takes effect everywhere.
	Committed Outcome = "committed"
	// Aborted means that it takes effect nowhere.
	Aborted Outcome = "aborted"
	// Pending means that it is open, or its commit is under way.
	Pending Outcome = "pending"
	// Unknown means that nobody can tell yet. It may still commit.
	Unknown Outcome = "unknown"
	// Expired means that it is older than the cluster remembers. It may have committed.
	Expired Outcome = "expired"
)

func (o Outcome) final() bool { return o == Committed || o == Aborted || o == Expired }

// A Status is what a transaction manager says about a transaction.
type Status struct {
	ID      string  `json:"id"`
	Outcome Outcome `json:"outcome"`
	// Reason says why it aborted, or why its outcome is not known.
	Reason string `json:"reason"`
	// Kind is the kind of an abort's cause, as in [AbortedError].
	Kind string `json:"kind"`
	// Pending names the participants that have yet to apply the outcome.
	Pending []string `json:"pending"`
	// Results has the rows of each [Tx.Add]. It is empty if the first answer to the commit was lost.
	Results [][][]*string `json:"results"`
}

const (
	mostBytes = 256 << 20
	pause     = 100 * time.Millisecond
)

var (
	errNotSent = errors.New("cannot connect")
	errClosed  = errors.New("too late")
	validID    = regexp.MustCompile(`^[0-9A-Za-z-]{1,64}$`)
)

func checkID(id string) error {
	if !validID.MatchString(id) {
		return &RefusedError{fmt.Sprintf("%.80q is not a transaction's id", id)}
	}
	return nil
}

func sleep(ctx context.Context, length time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, length)
	defer cancel()
	<-ctx.Done()
}

// inTurn calls try for each manager until it returns true. It goes round again until patience has
// passed.
func (c *Client) inTurn(ctx context.Context, patience time.Duration, try func(tm int) bool) {
	for giveUp := time.Now().Add(patience); ; sleep(ctx, pause) {
		first := int(c.first.Load())
		for i := range c.config.URLs {
			if try((first+i)%len(c.config.URLs)) || ctx.Err() != nil {
				return
			}
		}
		if !time.Now().Before(giveUp) {
			return
		}
	}
}

// ask sends one request. If the manager fails, later requests start with the next one.
func (c *Client) ask(ctx context.Context, tm int, limit time.Duration, path string, body, answer any) error {
	timed, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	err := c.send(timed, c.config.URLs[tm], path, body, answer)
	if err != nil && ctx.Err() == nil && !errors.Is(err, errClosed) && as[*RefusedError](err) == nil {
		c.first.Store(int32((tm + 1) % len(c.config.URLs)))
	}
	return err
}

// send posts body as JSON, or gets path if body is nil. It never repeats the request.
func (c *Client) send(ctx context.Context, url, path string, body, answer any) error {
	var connected atomic.Bool
	trace := &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Store(true) }}
	method, text := http.MethodGet, new(bytes.Buffer)
	if body != nil {
		method = http.MethodPost
		if err := json.NewEncoder(text).Encode(body); err != nil {
			return err
		}
	}
	ctx = httptrace.WithClientTrace(ctx, trace)
	request, err := http.NewRequestWithContext(ctx, method, url+"/v1/transactions"+path, text)
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	if c.config.Token != "" {
		request.Header.Set("Authorization", "Bearer "+c.config.Token)
	}
	if c.config.Cluster != "" {
		request.Header.Set("assent-cluster", c.config.Cluster)
	}
	if parent := c.config.Traceparent(ctx); sendableTraceparent.MatchString(parent) {
		request.Header.Set(traceHeader, parent)
	}
	response, err := c.http.Do(request)
	if err != nil && !connected.Load() {
		return fmt.Errorf("%w to %s: %v", errNotSent, url, errors.Unwrap(err))
	} else if err != nil {
		return fmt.Errorf("%s did not answer: %v", url, errors.Unwrap(err))
	}
	defer response.Body.Close()
	reply, err := io.ReadAll(io.LimitReader(response.Body, mostBytes))
	if err != nil {
		return fmt.Errorf("%s did not answer: %v", url, err)
	}
	code := response.StatusCode
	if code == http.StatusOK && json.Unmarshal(reply, answer) == nil {
		return nil
	}
	var problem struct{ Detail string }
	switch {
	// An error without this type comes from a proxy, which may have passed the request on.
	case response.Header.Get("Content-Type") != "application/problem+json" || json.Unmarshal(reply, &problem) != nil:
		return fmt.Errorf("%s gave a %d that is not Assent's", url, code)
	case code == http.StatusConflict:
		return fmt.Errorf("%w: %s", errClosed, problem.Detail)
	case code/100 == 4 && code != http.StatusRequestTimeout && code != http.StatusTooManyRequests:
		return &RefusedError{problem.Detail}
	}
	return errors.New(problem.Detail)
}

func (c *Client) askStatus(ctx context.Context, tm int, limit time.Duration, id, path string, body any) (Status, error) {
	var status Status
	err := c.ask(ctx, tm, limit, "/"+id+path, body, &status)
	if err == nil && status.ID != id {
		return Status{}, fmt.Errorf("the answer of %s is about another transaction", c.config.URLs[tm])
	}
	return status, err
}

func (c *Client) begin(ctx context.Context, options runOptions) (string, error) {
	body := map[string]any{"protocol": options.protocol, "timeout_ms": options.timeout.Milliseconds()}
	var begun struct{ ID string }
	var err error
	reasons := make([]string, len(c.config.URLs))
	c.inTurn(ctx, c.config.RequestTimeout, func(tm int) bool {
		err = c.ask(ctx, tm, c.config.RequestTimeout, "", body, &begun)
		if err == nil && checkID(begun.ID) != nil {
			err = fmt.Errorf("the answer of %s is not Assent's", c.config.URLs[tm])
		}
		reasons[tm] = fmt.Sprint(err)
		return err == nil || as[*RefusedError](err) != nil
	})
	if err == nil || as[*RefusedError](err) != nil {
		return begun.ID, err
	} else if ctx.Err() != nil {
		return "", ctx.Err()
	}
	return "", &UnavailableError{"no transaction could begin: " + strings.Join(reasons, "; ")}
}

// join asks for a branch. The request is sent at most once, or the work could run twice.
func (c *Client) join(ctx context.Context, id, participant, key string) (given statements, err error) {
	body := map[string]string{"participant": participant, "key": key}
	c.inTurn(ctx, 0, func(tm int) bool {
		err = c.ask(ctx, tm, c.config.RequestTimeout, "/"+id+"/branches", body, &given)
		return !errors.Is(err, errNotSent)
	})
	if err == nil && (len(given.Before) == 0 || len(given.After) == 0) {
		err = errors.New("the answer has no statements")
	}
	return given, err
}

// commit repeats its request until it has an outcome. Only the first to arrive starts anything.
func (c *Client) commit(ctx context.Context, id string, work []command) (Status, error) {
	ctx, cancel := context.WithTimeout(ctx, c.config.CommitTimeout)
	defer cancel()
	var status Status
	var refusal error
	reason, mayHaveStarted := "", false
	c.inTurn(ctx, c.config.CommitTimeout, func(tm int) bool {
		var err error
		status, err = c.askStatus(ctx, tm, c.config.CommitTimeout/2, id, "/commit", map[string]any{"work": work})
		switch {
		case as[*RefusedError](err) != nil && !mayHaveStarted:
			refusal = err
		case err == nil:
			reason, mayHaveStarted = "it is "+string(status.Outcome)+". "+status.Reason, true
		case reason == "" || !errors.Is(err, errNotSent):
			reason = err.Error()
			mayHaveStarted = mayHaveStarted || !errors.Is(err, errNotSent)
		}
		return refusal != nil || (err == nil && status.Outcome.final())
	})
	if refusal != nil {
		return Status{}, refusal
	} else if status.ID != id || !status.Outcome.final() {
		return Status{}, &UnknownError{id, reason}
	}
	return status, nil
}

// abort asks for an abort, even if the caller's context has ended. If no manager hears it, the
// status is empty, and the transaction aborts at its timeout.
func (c *Client) abort(id, reason string) (status Status) {
	ctx, body := context.Background(), map[string]string{"reason": reason}
	c.inTurn(ctx, 0, func(tm int) bool {
		answer, err := c.askStatus(ctx, tm, c.config.RequestTimeout, id, "/abort", body)
		if err == nil {
			status = answer
		}
		return err == nil
	})
	return status
}

// Status asks for a transaction's status. It waits up to wait for the outcome to be applied
// everywhere.
func (c *Client) Status(ctx context.Context, id string, wait time.Duration) (Status, error) {
	var status Status
	err := checkID(id)
	if err != nil {
		return status, err
	}
	query := fmt.Sprintf("?wait_ms=%d", wait.Milliseconds())
	c.inTurn(ctx, 0, func(tm int) bool {
		var answer Status
		if answer, err = c.askStatus(ctx, tm, wait+c.config.RequestTimeout, id, query, nil); err == nil {
			status = answer
		}
		return (err == nil && answer.Outcome != Unknown) || as[*RefusedError](err) != nil
	})
	if status.ID != "" {
		return status, nil
	} else if as[*RefusedError](err) != nil {
		return status, err
	}
	return status, &UnavailableError{fmt.Sprintf("nobody gave the status of %s: %v", id, err)}
}

// awaitOutcome waits for another service's commit. A manager ends Pending at the id's timeout.
func (c *Client) awaitOutcome(id string) Status {
	for giveUp := time.Now().Add(c.config.CommitTimeout); time.Now().Before(giveUp); time.Sleep(pause) {
		status, _ := c.Status(context.Background(), id, c.config.RequestTimeout)
		if status.Outcome.final() {
			return status
		} else if status.Outcome == Pending {
			giveUp = time.Now().Add(c.config.CommitTimeout)
		}
	}
	return Status{ID: id, Outcome: Unknown}
}
