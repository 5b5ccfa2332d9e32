package assent

import "testing"

func TestOnlyARollbackOfTheWholeTransactionIsRefused(t *testing.T) {
	for query, want := range map[string]bool{
		"ROLLBACK":                              true,
		" /* why */ abort work ; ":              true,
		"-- why\nrollback and no chain":         true,
		"SELECT 1; ROLLBACK; UPDATE t SET a=1":  true,
		"ROLLBACK TO SAVEPOINT a":               false,
		"ROLLBACK WORK TO a":                    false,
		"UPDATE t SET state = 'rollback'":       false,
		"INSERT INTO t VALUES ('a; abort now')": false,
	} {
		if got := rollback.MatchString(query); got != want {
			t.Errorf("%q: refused is %v, but should be %v", query, got, want)
		}
	}
}
