package assent

// The work gets a real *sql.Tx, so that any library can use it. It runs on a wrapper of the driver's
// connection, which sees every error. MariaDB and MySQL would commit the rest of a branch in which a
// statement had failed. On PostgreSQL, statements after a stray ROLLBACK or COMMIT would commit by
// themselves, since database/sql cannot turn autocommit off.

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"reflect"
	"regexp"
	"sync"
)

const gap = `(?:\s|--[^\n]*|/\*.*?\*/)`

var (
	errEnded = errors.New("the work may not commit or roll back its branch: return an error to abort")
	// The first list already makes a COMMIT fail.
	rollback = regexp.MustCompile(`(?is)(?:^|;)` + gap + `*(?:ROLLBACK|ABORT)` +
		`(?:` + gap + `+(?:WORK|TRANSACTION|AND|NO|CHAIN))*` + gap + `*(?:;|$)`)
	toSavepoint = regexp.MustCompile(`(?is)^` + gap + `*ROLLBACK\s+(?:WORK\s+|TRANSACTION\s+)?TO\s`)
)

// lend calls work with a transaction on conn. It returns work's own error, and any that work ignored.
func lend(
	ctx context.Context, conn *sql.Conn, isXA bool, work func(context.Context, *sql.Tx) error,
) (own, swallowed error) {
	swallowed = conn.Raw(func(inner any) error {
		watched := &watchedConn{inner: inner.(driver.Conn), isXA: isXA}
		db := sql.OpenDB(watched)
		defer db.Close()
		only, err := db.Conn(ctx)
		if err != nil {
			return err
		}
		// This waits until database/sql has stopped using the connection.
		defer only.Close()
		tx, err := only.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		func() {
			// This closes the rows that are left open, and those may end in an error too.
			defer tx.Rollback()
			own = work(ctx, tx)
			watched.finish()
		}()
		if err := ctx.Err(); err != nil {
			return err
		}
		return watched.failure()
	})
	return own, swallowed
}

// A watchedConn is a driver's connection, its own connector, and its one transaction.
type watchedConn struct {
	inner driver.Conn
	isXA  bool

	mu         sync.Mutex
	err        error
	isFinished bool
}

func (c *watchedConn) finish() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.isFinished = true
}

func (c *watchedConn) failure() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil || c.err == errEnded {
		return c.err
	}
	return fmt.Errorf("the work went on after an error: %w", c.err)
}

// note remembers the first error, and returns err.
func (c *watchedConn) note(err error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil && err != driver.ErrSkip && err != io.EOF {
		c.err = err
	}
	return err
}

// watch runs one statement. After an error it lets only PostgreSQL's return to a savepoint through.
func watch[T any](c *watchedConn, query string, run func() (T, error)) (result T, err error) {
	earlier := c.failure()
	recovers := earlier != nil && earlier != errEnded && !c.isXA && toSavepoint.MatchString(query)
	if earlier != nil && !recovers {
		return result, earlier
	} else if !c.isXA && rollback.MatchString(query) {
		return result, c.note(errEnded)
	}
	if result, err = run(); err == nil && recovers {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.err = nil
		return result, nil
	}
	return result, c.note(err)
}

func (c *watchedConn) Connect(context.Context) (driver.Conn, error) { return c, nil }
func (c *watchedConn) Open(string) (driver.Conn, error)             { return c, nil }
func (c *watchedConn) Driver() driver.Driver                        { return c }
func (c *watchedConn) Close() error                                 { return nil }
func (c *watchedConn) Begin() (driver.Tx, error)                    { return c, nil }
func (c *watchedConn) Commit() error                                { return c.note(errEnded) }

func (c *watchedConn) Rollback() error {
	c.mu.Lock()
	isFinished := c.isFinished
	c.mu.Unlock()
	if isFinished {
		return nil
	}
	return c.note(errEnded)
}

func (c *watchedConn) CheckNamedValue(value *driver.NamedValue) error {
	if checker, ok := c.inner.(driver.NamedValueChecker); ok {
		return checker.CheckNamedValue(value)
	}
	return driver.ErrSkip
}

func (c *watchedConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	inner, ok := c.inner.(driver.ExecerContext)
	if !ok {
		return nil, driver.ErrSkip
	}
	return watch(c, query, func() (driver.Result, error) { return inner.ExecContext(ctx, query, args) })
}

func (c *watchedConn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	inner, ok := c.inner.(driver.QueryerContext)
	if !ok {
		return nil, driver.ErrSkip
	}
	return c.rows(watch(c, query, func() (driver.Rows, error) { return inner.QueryContext(ctx, query, args) }))
}

func (c *watchedConn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}

func (c *watchedConn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	var stmt driver.Stmt
	var err error
	if inner, ok := c.inner.(driver.ConnPrepareContext); ok {
		stmt, err = inner.PrepareContext(ctx, query)
	} else {
		stmt, err = c.inner.Prepare(query)
	}
	if c.note(err) != nil {
		return nil, err
	}
	return &watchedStmt{stmt, c, query}, nil
}

func (c *watchedConn) rows(rows driver.Rows, err error) (driver.Rows, error) {
	if err != nil {
		return nil, err
	}
	return &watchedRows{rows, c}, nil
}

type watchedStmt struct {
	driver.Stmt
	conn  *watchedConn
	query string
}

func plain(args []driver.NamedValue) []driver.Value {
	values := make([]driver.Value, len(args))
	for i, arg := range args {
		values[i] = arg.Value
	}
	return values
}

func (s *watchedStmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return watch(s.conn, s.query, func() (driver.Result, error) {
		if inner, ok := s.Stmt.(driver.StmtExecContext); ok {
			return inner.ExecContext(ctx, args)
		}
		return s.Stmt.Exec(plain(args))
	})
}

func (s *watchedStmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.rows(watch(s.conn, s.query, func() (driver.Rows, error) {
		if inner, ok := s.Stmt.(driver.StmtQueryContext); ok {
			return inner.QueryContext(ctx, args)
		}
		return s.Stmt.Query(plain(args))
	}))
}

// A watchedRows passes on the optional methods of the driver's rows, with the defaults of database/sql.
type watchedRows struct {
	driver.Rows
	conn *watchedConn
}

func (r *watchedRows) Next(into []driver.Value) error { return r.conn.note(r.Rows.Next(into)) }
func (r *watchedRows) Close() error                   { return r.conn.note(r.Rows.Close()) }

func (r *watchedRows) HasNextResultSet() bool {
	inner, ok := r.Rows.(driver.RowsNextResultSet)
	return ok && inner.HasNextResultSet()
}

func (r *watchedRows) NextResultSet() error {
	if inner, ok := r.Rows.(driver.RowsNextResultSet); ok {
		return r.conn.note(inner.NextResultSet())
	}
	return io.EOF
}

func (r *watchedRows) ColumnTypeScanType(i int) reflect.Type {
	if inner, ok := r.Rows.(driver.RowsColumnTypeScanType); ok {
		return inner.ColumnTypeScanType(i)
	}
	return reflect.TypeOf(new(any)).Elem()
}

func (r *watchedRows) ColumnTypeDatabaseTypeName(i int) string {
	if inner, ok := r.Rows.(driver.RowsColumnTypeDatabaseTypeName); ok {
		return inner.ColumnTypeDatabaseTypeName(i)
	}
	return ""
}

func (r *watchedRows) ColumnTypeLength(i int) (length int64, ok bool) {
	if inner, has := r.Rows.(driver.RowsColumnTypeLength); has {
		length, ok = inner.ColumnTypeLength(i)
	}
	return length, ok
}

func (r *watchedRows) ColumnTypeNullable(i int) (nullable, ok bool) {
	if inner, has := r.Rows.(driver.RowsColumnTypeNullable); has {
		nullable, ok = inner.ColumnTypeNullable(i)
	}
	return nullable, ok
}

func (r *watchedRows) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	if inner, has := r.Rows.(driver.RowsColumnTypePrecisionScale); has {
		precision, scale, ok = inner.ColumnTypePrecisionScale(i)
	}
	return precision, scale, ok
}
