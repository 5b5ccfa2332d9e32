package assent

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"time"
)

// statements is what a transaction manager answers to a Join.
type statements struct {
	Before    []string `json:"before"`
	After     []string `json:"after"`
	Close     bool     `json:"close"`
	TimeoutMS int64    `json:"timeout_ms"`
}

// xid returns the branch's XA id. It is empty if the database is PostgreSQL.
func (s statements) xid() string {
	for _, statement := range s.Before {
		if xid := strings.TrimPrefix(statement, "XA START "); xid != statement {
			return xid
		}
	}
	return ""
}

// undo returns what ends a branch that is not prepared, and puts the session's settings back.
func (s statements) undo() []string {
	if s.xid() == "" {
		return []string{"ROLLBACK"}
	}
	undo := []string{"XA ROLLBACK " + s.xid()}
	for i, statement := range s.After {
		if strings.HasPrefix(statement, "XA PREPARE ") {
			undo = append(undo, s.After[i+1:]...)
		}
	}
	return undo
}

type branchOptions struct {
	key       string
	isolation sql.IsolationLevel
}

// A BranchOption changes how [Tx.Branch] runs a branch.
type BranchOption func(*branchOptions)

// Key lets a transaction have several branches of one participant. Give each another key.
func Key(key string) BranchOption { return func(o *branchOptions) { o.key = key } }

// Isolation sets the branch's isolation level.
func Isolation(level sql.IsolationLevel) BranchOption {
	return func(o *branchOptions) { o.isolation = level }
}

// Branch calls work in a database transaction on db, and makes that a part of tx. The pool db must
// lead to the database of participant.
//
// Do not commit or roll back the *sql.Tx. Any error aborts the whole transaction, even if you ignore
// it. The error is work's own, or one of those that [Client.Run] returns.
func (tx *Tx) Branch(
	ctx context.Context, participant string, db *sql.DB, work func(context.Context, *sql.Tx) error,
	options ...BranchOption,
) error {
	var chosen branchOptions
	for _, option := range options {
		option(&chosen)
	}
	return tx.step(func() error {
		given, err := tx.join(ctx, participant, chosen.key)
		if err != nil {
			return err
		}
		if chosen.isolation != sql.LevelDefault {
			level := "SET TRANSACTION ISOLATION LEVEL " + chosen.isolation.String()
			given.Before = append([]string{level}, given.Before...)
		}
		// The branch is of no use once the transaction's time has run out.
		ctx, cancel := context.WithTimeout(ctx, time.Duration(given.TimeoutMS)*time.Millisecond)
		defer cancel()
		return (&branch{tx: tx, participant: participant, statements: given}).run(ctx, db, work)
	})
}

func (tx *Tx) join(ctx context.Context, participant, key string) (statements, error) {
	given, err := tx.client.join(ctx, tx.id, participant, key)
	if err == nil || as[*RefusedError](err) != nil {
		return given, err
	} else if ctx.Err() != nil {
		return given, ctx.Err()
	}
	if errors.Is(err, errClosed) {
		// An earlier abort's cause says whether a retry is worthwhile.
		if earlier := tx.abort(); earlier.Outcome == Aborted && earlier.Kind != "" {
			return given, tx.own(earlier.Kind, earlier.Reason, nil)
		}
	}
	return given, tx.own(unavailable, fmt.Sprintf("cannot join %s: %v", participant, err), nil)
}

// A branch is one run of the statements on one connection.
type branch struct {
	statements
	tx          *Tx
	participant string
	conn        *sql.Conn
}

func (b *branch) failure(ctx context.Context, err error) error {
	kind := kindOf(err)
	if ctx.Err() == context.DeadlineExceeded && kind != conflict {
		kind = timeout
	}
	return b.tx.own(kind, fmt.Sprintf("the branch of %s: %v", b.participant, err), err)
}

func (b *branch) exec(ctx context.Context, list ...string) error {
	if b.xid() == "" {
		list = []string{strings.Join(list, "; ")}
	}
	for _, statement := range list {
		if _, err := b.conn.ExecContext(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

func (b *branch) run(ctx context.Context, db *sql.DB, work func(context.Context, *sql.Tx) error) (err error) {
	if b.conn, err = db.Conn(ctx); err != nil {
		return b.failure(ctx, err)
	}
	isClean := false
	defer func() {
		if !isClean || b.Close {
			// This error makes the pool close the connection. That ends a branch that is not prepared,
			// and leaves a prepared one alone.
			_ = b.conn.Raw(func(any) error { return driver.ErrBadConn })
		}
		b.conn.Close()
	}()
	before, after, isXA := b.Before, b.After, b.xid() != ""
	if !isXA {
		before, after = append([]string{"BEGIN"}, before...), append(after, "COMMIT")
	}
	if err := b.exec(ctx, before...); err != nil {
		return b.failure(ctx, err)
	}
	own, swallowed := lend(ctx, b.conn, isXA, work)
	if own != nil || swallowed != nil {
		isClean = ctx.Err() == nil && b.rollBack(ctx)
		if own != nil && (ctx.Err() != context.DeadlineExceeded || kindOf(own) == conflict) {
			return own
		} else if own != nil {
			return b.failure(ctx, own)
		}
		return b.failure(ctx, swallowed)
	}
	if err := b.exec(ctx, after...); err != nil {
		return b.failure(ctx, err)
	}
	isClean = true
	return nil
}

// rollBack ends a branch whose second list has not begun, and reports whether that worked.
func (b *branch) rollBack(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, b.tx.client.config.RequestTimeout)
	defer cancel()
	if b.xid() != "" {
		// This fails if a deadlock has already ended the branch.
		_ = b.exec(ctx, "XA END "+b.xid())
	}
	return b.exec(ctx, b.undo()...) == nil
}
