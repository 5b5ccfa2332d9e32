// This program carries out the conformance cases' requests through the Go SDK.
package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"time"

	"assent"

	_ "github.com/go-sql-driver/mysql"
	_ "github.com/lib/pq"
)

type step struct {
	Do, DB, SQL, Key, Participant, Command string
	Swallow, Catch, Cancel                 bool
	Args                                   []string
	Steps                                  []step
}

type request struct {
	step
	ID, Query    string
	Attempts     int
	TimeoutMS    int  `json:"timeout_ms"`
	ThreePhase   bool `json:"three_phase"`
	Serializable bool
	Participants map[string]string
	Client       struct {
		URLs           []string
		Token, Cluster string
		Traceparent    string
		CAFile         string `json:"ca_file"`
		CertFile       string `json:"cert_file"`
		RequestMS      int    `json:"request_ms"`
		CommitMS       int    `json:"commit_ms"`
	}
	cancel func()
}

type fields = map[string]any

var (
	input     = json.NewDecoder(os.Stdin)
	pools     = map[string]*sql.DB{}
	errRaised = errors.New("raised")
)

func emit(event string, f fields) {
	f["event"] = event
	line, _ := json.Marshal(f)
	fmt.Println(string(line))
}

func ms(n int) time.Duration { return time.Duration(n) * time.Millisecond }

func (r *request) steps(ctx context.Context, tx *assent.Tx, db *sql.Tx, steps []step) error {
	for _, s := range steps {
		if s.Cancel {
			time.AfterFunc(ms(200), r.cancel)
		}
		if err := r.one(ctx, tx, db, s); err != nil && !s.Swallow && !s.Catch {
			return err
		}
	}
	return nil
}

func (r *request) one(ctx context.Context, tx *assent.Tx, db *sql.Tx, s step) (err error) {
	switch s.Do {
	case "branch":
		options := []assent.BranchOption{assent.Key(s.Key)}
		if r.Serializable {
			options = append(options, assent.Isolation(sql.LevelSerializable))
		}
		work := func(ctx context.Context, db *sql.Tx) error { return r.steps(ctx, tx, db, s.Steps) }
		return tx.Branch(ctx, r.Participants[s.DB], pools[s.DB], work, options...)
	case "sql":
		_, err = db.ExecContext(ctx, s.SQL)
	case "insert":
		var insert *sql.Stmt
		if insert, err = db.PrepareContext(ctx, "INSERT INTO accounts VALUES (3, 7)"); err != nil {
			return err
		} else if _, err = insert.ExecContext(ctx); err != nil {
			return err
		}
		return db.QueryRowContext(ctx, "SELECT cents FROM accounts WHERE id = 3").Scan(new(int))
	case "end":
		return map[string]func() error{"COMMIT": db.Commit, "ROLLBACK": db.Rollback}[s.SQL]()
	case "hook":
		tx.OnCommit(func(assent.Status) { emit("hook", fields{}) })
	case "add":
		return tx.Add(s.Participant, s.Command, s.Args...)
	case "pause":
		emit("pause", fields{})
		return input.Decode(&fields{})
	case "raise":
		return errRaised
	}
	return err
}

// joined serves one request of a calling service through the middleware.
func (r *request) joined(client *assent.Client) (err error) {
	call, answer := httptest.NewRequest("POST", "/", nil), httptest.NewRecorder()
	call.Header.Set(assent.Header, r.ID)
	client.Middleware(http.HandlerFunc(func(w http.ResponseWriter, call *http.Request) {
		tx, _ := assent.FromContext(call.Context())
		if err = r.steps(call.Context(), tx, nil, r.Steps); err != nil {
			w.WriteHeader(http.StatusInternalServerError)
		}
	})).ServeHTTP(answer, call)
	if answer.Code == http.StatusBadRequest {
		return &assent.RefusedError{Reason: answer.Body.String()}
	}
	return err
}

func (r *request) serve(result fields) error {
	c := r.Client
	client, err := assent.NewClient(assent.Config{
		URLs: c.URLs, Token: c.Token, CAFile: c.CAFile, CertFile: c.CertFile, Cluster: c.Cluster,
		RequestTimeout: ms(c.RequestMS), CommitTimeout: ms(c.CommitMS),
		Traceparent: func(context.Context) string { return c.Traceparent },
	})
	if err != nil {
		return err
	}
	defer client.Close()
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	r.cancel = cancel
	switch r.Do {
	case "run":
		options := []assent.RunOption{assent.Attempts(r.Attempts), assent.Timeout(ms(r.TimeoutMS))}
		if r.ThreePhase {
			options = append(options, assent.ThreePhase())
		}
		return client.Run(ctx, func(tx *assent.Tx) error {
			header := http.Header{}
			tx.SetHeader(header)
			emit("attempt", fields{"id": header.Get("assent-transaction")})
			tx.OnCommit(func(status assent.Status) { result["results"] = status.Results })
			return r.steps(ctx, tx, nil, r.Steps)
		}, options...)
	case "joined":
		return r.joined(client)
	case "status":
		status, err := client.Status(ctx, r.ID, 0)
		result["value"] = status.Outcome
		return err
	}
	value := new(string)
	result["value"] = value
	if _, err := pools[r.DB].Exec(r.SQL); err != nil {
		return err
	}
	return pools[r.DB].QueryRow(r.Query).Scan(value)
}

func describe(err error, result fields) string {
	var aborted *assent.AbortedError
	var unknown *assent.UnknownError
	result["text"] = fmt.Sprint(err)
	switch {
	case err == nil:
		return "done"
	case errors.As(err, &aborted):
		result["id"], result["retryable"] = aborted.ID, aborted.Retryable()
		return "aborted"
	case errors.As(err, &unknown):
		result["id"] = unknown.ID
		return "unknown"
	case errors.As(err, new(*assent.UnavailableError)):
		return "unavailable"
	case errors.As(err, new(*assent.RefusedError)):
		return "refused"
	case err == errRaised:
		return "raised"
	}
	return "error"
}

func main() {
	for i, db := range []string{"left", "right"} {
		parsed, _ := url.Parse(os.Args[2+i])
		source := parsed.String() + "?sslmode=disable"
		if parsed.Scheme == "mysql" {
			source = fmt.Sprintf("%s@tcp(%s)%s", parsed.User, parsed.Host, parsed.Path)
		}
		pool, err := sql.Open(parsed.Scheme, source)
		if err != nil {
			log.Fatal(err)
		}
		pool.SetMaxOpenConns(1)
		pools[db] = pool
	}
	for r := new(request); input.Decode(r) == nil; r = new(request) {
		result := fields{}
		result["type"] = describe(r.serve(result), result)
		emit("result", result)
	}
}
