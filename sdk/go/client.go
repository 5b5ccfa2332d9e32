// Package assent commits one change across databases and services, on the database/sql pools that
// you already have.
//
//	err := client.Run(ctx, func(tx *assent.Tx) error {
//		if err := tx.Branch(ctx, "east", eastDB, debit); err != nil {
//			return err
//		}
//		return tx.Branch(ctx, "west", westDB, credit)
//	})
package assent

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"time"
)

// Config describes a cluster. Only URLs is required.
type Config struct {
	// URLs lists the transaction managers, such as "http://tm1:7401", with the coordinators first.
	URLs []string
	// CAFile names a PEM file with the cluster's authority. By default the system's are trusted.
	CAFile string
	// Token is the client's token, for a cluster with TLS.
	Token string
	// CertFile names a PEM file with the client's certificate and key, to use in place of a token.
	CertFile string
	// Cluster is the cluster's name. If it is set, a node of another cluster refuses the client.
	Cluster string
	// RequestTimeout is how long one manager gets to answer. The default is 5 seconds.
	RequestTimeout time.Duration
	// CommitTimeout is how long a commit may take. One manager gets half of it. The default is 30
	// seconds.
	CommitTimeout time.Duration
	// Traceparent returns the W3C header of the span in ctx, so that a commit shows inside it. By default
	// it is the header of the request that [Client.Middleware] has seen, if any.
	Traceparent func(ctx context.Context) string
}

// A Client runs transactions. Make one for the whole program, since goroutines may share it.
type Client struct {
	config Config
	http   *http.Client
	// first is the index of the manager that a request tries first.
	first atomic.Int32
	// watchers has an element for each joined transaction whose hooks wait for its outcome.
	watchers chan struct{}
}

const mostWatchers = 256

// NewClient checks config and reads its files. The client connects only when it needs to.
func NewClient(config Config) (*Client, error) {
	if len(config.URLs) == 0 {
		return nil, errors.New("assent: give the URL of at least one transaction manager")
	}
	config.URLs = append([]string(nil), config.URLs...)
	config.Token = strings.TrimSpace(config.Token)
	for i, text := range config.URLs {
		parsed, err := url.Parse(text)
		if err != nil || parsed.Host == "" || parsed.User != nil ||
			(parsed.Scheme != "http" && parsed.Scheme != "https") {
			return nil, errors.New("assent: a transaction manager's URL must look like http://tm1:7401")
		}
		if parsed.Scheme == "http" && config.Token+config.CertFile+config.CAFile != "" {
			return nil, fmt.Errorf("assent: %s has no TLS: use https://, or give no credential or CAFile", text)
		}
		config.URLs[i] = strings.TrimRight(text, "/")
	}
	if config.RequestTimeout <= 0 {
		config.RequestTimeout = 5 * time.Second
	}
	if config.CommitTimeout <= 0 {
		config.CommitTimeout = 30 * time.Second
	}
	if config.Traceparent == nil {
		config.Traceparent = incomingTraceparent
	}
	secure, err := config.tls()
	if err != nil {
		return nil, err
	}
	return &Client{
		config: config,
		http: &http.Client{
			// A node closes a connection that has been idle for 60 seconds.
			Transport: &http.Transport{
				TLSClientConfig:     secure,
				IdleConnTimeout:     30 * time.Second,
				MaxIdleConnsPerHost: 32,
			},
			// Following a redirect would repeat the request.
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
		watchers: make(chan struct{}, mostWatchers),
	}, nil
}

func (config Config) tls() (*tls.Config, error) {
	secure := &tls.Config{MinVersion: tls.VersionTLS12}
	if config.CAFile != "" {
		pem, err := os.ReadFile(config.CAFile)
		if err != nil {
			return nil, fmt.Errorf("assent: cannot read CAFile: %w", err)
		}
		secure.RootCAs = x509.NewCertPool()
		if !secure.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("assent: %s has no certificate: give the cluster's ca.pem", config.CAFile)
		}
	}
	if config.CertFile != "" {
		pair, err := tls.LoadX509KeyPair(config.CertFile, config.CertFile)
		if err != nil {
			return nil, fmt.Errorf("assent: CertFile must hold a certificate and its key: %w", err)
		}
		secure.Certificates = []tls.Certificate{pair}
	}
	return secure, nil
}

// Close closes the client's idle connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }
