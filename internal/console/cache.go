package console

import (
	"errors"
	"net/http"
	"net/url"
	"strings"

	"hopcache/internal/config"
	"hopcache/internal/store"
	"hopcache/replacement"
)

// Listing is the reply of /api/cache.
type Listing struct {
	Objects []Object `json:"objects"` // the most recently requested first
	Total   int      `json:"total"`   // how many match, on all pages
}

// Object is one stored response. A URL may have several, which differ by Vary.
type Object struct {
	URL         string             `json:"url"`
	Status      int                `json:"status"`
	ContentType string             `json:"content_type"`
	Size        int64              `json:"size"`  // of the whole body; -1 while unknown
	Bytes       int64              `json:"bytes"` // of the cache's space
	Complete    bool               `json:"complete"`
	Pinned      bool               `json:"pinned"`
	Shared      bool               `json:"shared"`
	AgeSeconds  int64              `json:"age_seconds"`
	TTLSeconds  int64              `json:"ttl_seconds"` // not above zero when stale
	Terms       *replacement.Terms `json:"terms,omitempty"`
}

func (c *console) serveCache(w http.ResponseWriter, r *http.Request) {
	var page store.Page
	var ok bool
	if page.Offset, ok = number(w, r, "offset", 0); !ok {
		return
	}
	if page.Limit, ok = number(w, r, "limit", 100); !ok {
		return
	}
	filter := store.Filter{Pinned: r.URL.Query().Get("pinned") == "true"}
	if text := strings.ToLower(r.URL.Query().Get("q")); text != "" {
		filter.URL = func(u string) bool { return strings.Contains(strings.ToLower(u), text) }
	}
	list, total := c.Store.List(filter, page)
	objects := make([]Object, len(list))
	for i, l := range list {
		objects[i] = Object{
			URL: l.Meta.URL, Status: l.Meta.Status, ContentType: l.Meta.Header.Get("Content-Type"),
			Size: l.Size, Bytes: l.Bytes, Complete: l.Complete, Pinned: l.Pinned, Shared: l.Meta.Share,
			AgeSeconds: int64(l.Age.Seconds()), TTLSeconds: int64(l.TTL.Seconds()), Terms: l.Terms,
		}
	}
	reply(w, http.StatusOK, Listing{objects, total})
}

// Purge is the request of /api/purge.
type Purge struct {
	URL    string `json:"url,omitempty"`
	Prefix bool   `json:"prefix,omitempty"` // everything that starts with URL
	All    bool   `json:"all,omitempty"`    // everything that is not pinned
}

// Purged is its reply.
type Purged struct {
	Removed int `json:"removed"`
	Pinned  int `json:"pinned"` // of those; the next refresh brings them back
}

func (c *console) purge(w http.ResponseWriter, r *http.Request) {
	var req Purge
	if !decode(w, r, &req) {
		return
	}
	ids, err := c.purgeIDs(req)
	if err != nil {
		fail(w, http.StatusBadRequest, err.Error())
		return
	}
	var done Purged
	for _, id := range ids {
		if !c.Store.Pinned(id) {
			done.Removed += c.Store.Remove(id)
		} else if !req.All {
			n := c.Store.Remove(id)
			done.Removed, done.Pinned = done.Removed+n, done.Pinned+n
		}
	}
	c.Log.Info().Int("objects", done.Removed).Msg("purged")
	reply(w, http.StatusOK, done)
}

func (c *console) purgeIDs(req Purge) ([]store.ID, error) {
	if req.All == (req.URL != "") {
		return nil, errors.New(`give either "url" or "all"`)
	}
	var filter store.Filter
	if !req.All {
		site, err := config.ParseSite(req.URL)
		if err != nil {
			return nil, err
		}
		if !req.Prefix {
			// The second is for a listed URL that today's rules would rewrite.
			id, err := c.Proxy.ID(site)
			return []store.ID{id, store.IDOf(req.URL)}, err
		}
		prefix := storedForm(site)
		filter.URL = func(u string) bool { return strings.HasPrefix(u, prefix) }
	}
	list, _ := c.Store.List(filter, store.Page{})
	ids := make([]store.ID, len(list))
	for i, l := range list {
		ids[i] = l.ID
	}
	return ids, nil
}

// storedForm writes the start of a URL as the store does. It has a path, so
// that a prefix cannot run on into another host's name.
func storedForm(site string) string {
	u, err := url.Parse(site)
	if err != nil {
		return site
	}
	defaultPort := map[string]string{"http": ":80", "https": ":443"}[u.Scheme]
	return u.Scheme + "://" + strings.TrimSuffix(strings.ToLower(u.Host), defaultPort) + u.RequestURI()
}
