// The payment service: POST /?customer=N&cents=N charges a customer, in the caller's transaction.
//
// Usage: payments PORT DATABASE_URL TM_URL...
package main

import (
	"context"
	"database/sql"
	"log"
	"net/http"
	"os"

	"assent"

	_ "github.com/lib/pq"
)

const charge = "UPDATE wallets SET cents = cents - $2 WHERE customer = $1 RETURNING cents"

func main() {
	db, err := sql.Open("postgres", os.Args[2])
	if err != nil {
		log.Fatal(err)
	}
	client, err := assent.NewClient(assent.Config{URLs: os.Args[3:]})
	if err != nil {
		log.Fatal(err)
	}
	handler := func(w http.ResponseWriter, r *http.Request) {
		tx, ok := assent.FromContext(r.Context())
		if !ok {
			http.Error(w, "send the header "+assent.Header, http.StatusBadRequest)
			return
		}
		err := tx.Branch(r.Context(), "payments", db, func(ctx context.Context, db *sql.Tx) error {
			return db.QueryRowContext(ctx, charge, r.FormValue("customer"), r.FormValue("cents")).Scan(new(int))
		})
		if err != nil {
			http.Error(w, err.Error(), http.StatusConflict)
		}
	}
	log.Fatal(http.ListenAndServe("127.0.0.1:"+os.Args[1], client.Middleware(http.HandlerFunc(handler))))
}
