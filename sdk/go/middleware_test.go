package assent

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestMiddlewarePassesOnlyAWellFormedID(t *testing.T) {
	client, err := NewClient(Config{URLs: []string{"http://127.0.0.1:7401"}})
	if err != nil {
		t.Fatal(err)
	}
	handler := client.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if tx, ok := FromContext(r.Context()); ok {
			fmt.Fprint(w, tx.ID())
		}
	}))
	for _, test := range []struct {
		ids  []string
		code int
		body string
	}{
		{nil, 200, ""},
		{[]string{"2pc-1"}, 200, "2pc-1"},
		{[]string{"2pc-1/commit?"}, 400, "the header assent-transaction must hold one transaction's id\n"},
		{[]string{"2pc-1", "2pc-2"}, 400, "the header assent-transaction must hold one transaction's id\n"},
	} {
		request, response := httptest.NewRequest("POST", "/", nil), httptest.NewRecorder()
		request.Header[http.CanonicalHeaderKey(Header)] = test.ids
		handler.ServeHTTP(response, request)
		if response.Code != test.code || response.Body.String() != test.body {
			t.Errorf("%q: got %d %q", test.ids, response.Code, response.Body)
		}
	}
}

func TestAHandlersTransactionJoinsTheTraceOfItsRequest(t *testing.T) {
	const parent = "00-0af7651916cd43dd8448eb211c80319c-00f067aa0ba902b7-01"
	seen := make(chan string, 2)
	manager := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		seen <- r.Header.Get("traceparent")
		fmt.Fprint(w, `{"id": "2pc-1", "outcome": "committed"}`)
	}))
	defer manager.Close()
	client, err := NewClient(Config{URLs: []string{manager.URL}})
	if err != nil {
		t.Fatal(err)
	}
	request := httptest.NewRequest("POST", "/", nil)
	request.Header.Set("traceparent", parent)
	client.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if err := client.Run(r.Context(), func(*Tx) error { return nil }); err != nil {
			t.Fatal(err)
		}
	})).ServeHTTP(httptest.NewRecorder(), request)
	if begin, commit := <-seen, <-seen; begin != parent || commit != parent {
		t.Errorf("the manager got %q and %q", begin, commit)
	}
}
