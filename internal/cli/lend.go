package cli

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/http"
	"net/url"

	"hopcache/internal/browser"
	"hopcache/internal/config"
	"hopcache/internal/node"
	"hopcache/internal/prefetch"
	"hopcache/internal/web"
)

// lentBrowser runs a browser, through the node, for the jobs of one command.
type lentBrowser struct {
	browser.Lender
	cfg    *config.Config
	client *apiClient
	origin string // of the last page; another one gets a new browser
}

func (l *lentBrowser) close() {
	if l != nil {
		l.Close()
	}
}

func (l *lentBrowser) visit(ctx context.Context, task browser.Task) prefetch.Report {
	if origin := web.Site(task.URL); origin != l.origin {
		transport, err := l.transport(ctx, task.URL)
		if err != nil {
			return prefetch.Report{URL: task.URL, Error: err.Error()}
		}
		l.Close()
		l.origin, l.Transport = origin, transport
	}
	answer := l.Do(ctx, browser.Errand{Task: task})
	return prefetch.Report{URL: task.URL, Visit: answer.Visit, Error: answer.Error}
}

// transport sends the requests of pages on the origin of page to the node.
func (l *lentBrowser) transport(ctx context.Context, page string) (*http.Transport, error) {
	u, err := url.Parse(page)
	if err != nil {
		return nil, err
	}
	roots, err := l.roots(ctx)
	return &http.Transport{
		TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}, DisableCompression: true, MaxIdleConnsPerHost: 8,
		Proxy: func(r *http.Request) (*url.URL, error) {
			if !prefetch.MayLead(u, r.URL) {
				return nil, errors.New("a page may not lead to this device's own addresses")
			}
			return &url.URL{Scheme: "http", Host: l.client.addr}, nil
		},
	}, err
}

// roots trusts the node for the hosts that it intercepts, and for the rest whom the node trusts.
func (l *lentBrowser) roots(ctx context.Context) (*x509.CertPool, error) {
	roots, err := node.Roots(l.cfg)
	if err != nil {
		return nil, err
	}
	if roots == nil {
		if roots, err = x509.SystemCertPool(); err != nil {
			roots = x509.NewCertPool()
		}
	}
	var authority []byte
	if l.client.call(ctx, http.MethodGet, "/ca.crt", nil, &authority) == nil { // else it intercepts nothing
		roots.AppendCertsFromPEM(authority)
	}
	return roots, nil
}
