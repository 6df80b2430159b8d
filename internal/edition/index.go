package edition

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"net/http"
	"slices"
	"sort"

	"hopcache/internal/web"
)

// Index maps requests to responses. It never changes, and is safe for concurrent use.
type Index struct {
	pages   []*page // level by level, the root first
	leaves  []*page // in order
	files   int
	bytes   int64
	origins []string
	posts   map[string]*row // an entry for each URL, without its query, that a POST may go to
}

// Root names the index, and so everything in it.
func (ix *Index) Root() Ref { return ix.pages[0].ref }

// Len returns the number of entries.
func (ix *Index) Len() int { return ix.files }

// Bytes returns the size of the entries' bodies together.
func (ix *Index) Bytes() int64 { return ix.bytes }

// Entries yields the entries in the order of their URLs. A nil Index has none.
func (ix *Index) Entries() iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		for r := range ix.from(key{}) {
			if !yield(&r.Entry) {
				return
			}
		}
	}
}

// Find returns the entry for exactly that request, or nil.
func (ix *Index) Find(req Request) *Entry {
	if k, err := req.key(); err == nil {
		if r := ix.find(k); r != nil {
			return &r.Entry
		}
	}
	return nil
}

// Objects yields each object of the edition once: the pages, and then the
// bodies with their block lists.
func (ix *Index) Objects() iter.Seq[Ref] {
	return slices.Values(slices.Concat(ix.pageRefs(), ix.bodies()))
}

func (ix *Index) pageRefs() []Ref {
	refs := make([]Ref, len(ix.pages))
	for i, p := range ix.pages {
		refs[i] = p.ref
	}
	return refs
}

// bodies returns each body and block list once.
func (ix *Index) bodies() (refs []Ref) {
	seen := make(map[Ref]bool, ix.files)
	for _, leaf := range ix.leaves {
		for r := range leaf.objects {
			if !seen[r] {
				seen[r], refs = true, append(refs, r)
			}
		}
	}
	return refs
}

// seek returns the place of the first row whose key is not less than k.
func (ix *Index) seek(k key) (leaf, i int) {
	leaf = sort.Search(len(ix.leaves), func(n int) bool {
		rows := ix.leaves[n].rows
		return rows[len(rows)-1].key().compare(k) >= 0
	})
	if leaf < len(ix.leaves) {
		rows := ix.leaves[leaf].rows
		i = sort.Search(len(rows), func(n int) bool { return rows[n].key().compare(k) >= 0 })
	}
	return leaf, i
}

func (ix *Index) find(k key) *row {
	if ix == nil {
		return nil
	}
	if leaf, i := ix.seek(k); leaf < len(ix.leaves) && ix.leaves[leaf].rows[i].key() == k {
		return &ix.leaves[leaf].rows[i]
	}
	return nil
}

// from yields the rows from k on.
func (ix *Index) from(k key) iter.Seq[*row] {
	return func(yield func(*row) bool) {
		if ix == nil {
			return
		}
		for leaf, i := ix.seek(k); leaf < len(ix.leaves); leaf, i = leaf+1, 0 {
			for rows := ix.leaves[leaf].rows; i < len(rows); i++ {
				if !yield(&rows[i]) {
					return
				}
			}
		}
	}
}

// encodeIndex cuts sorted entries into pages, gives each to put, and returns the root.
func encodeIndex(entries []*Entry, put func(Ref, []byte) error) (Ref, error) {
	type item struct {
		first key
		ref   Ref
	}
	items := make([]item, len(entries))
	for i, e := range entries {
		items[i].first = e.key()
	}
	var w pageWriter
	for level := 0; level == 0 || len(items) > 1; level++ {
		var above []item
		for i, it := range items {
			if level == 0 {
				w.addEntry(entries[i])
			} else {
				w.addRef(it.ref)
			}
			if i < len(items)-1 && !endsPage(it.first, level, w.count, len(w.items)) {
				continue
			}
			first := items[i+1-w.count].first
			data := w.finish(level)
			above = append(above, item{first, refOf(data)})
			if err := put(above[len(above)-1].ref, data); err != nil {
				return Ref{}, err
			}
		}
		items = above
	}
	return items[0].ref, nil
}

// readIndex walks the tree under root, a level at a time. It takes pages from
// known where it can, and has get bring the others to found.
func readIndex(root Ref, known map[Ref]*page, get func(refs []Ref, found func(Ref, []byte) error) error) (*Index, error) {
	ix := &Index{posts: map[string]*row{}}
	for refs, above := []Ref{root}, -1; len(refs) > 0; {
		lacking := slices.DeleteFunc(slices.Clone(refs), func(r Ref) bool { return known[r] != nil })
		if slices.ContainsFunc(lacking, func(r Ref) bool { return r.Size == 0 || r.Size > blockSize }) {
			return nil, errPage
		}
		err := get(lacking, func(r Ref, data []byte) (err error) {
			known[r], err = parsePage(r, data)
			return err
		})
		if err != nil {
			return nil, err
		}
		var below []Ref
		for _, r := range refs {
			p := known[r]
			if above >= 0 && p.level != above-1 {
				return nil, errPage
			}
			if below = append(below, p.children...); len(below) > MaxFiles {
				return nil, errTooManyFiles
			}
			if ix.pages = append(ix.pages, p); p.level == 0 {
				ix.leaves = append(ix.leaves, p)
			}
		}
		refs, above = below, known[refs[0]].level
	}
	return ix, ix.survey()
}

var (
	errTooManyFiles = fmt.Errorf("an edition has at most %d files; publish the guide in parts", MaxFiles)
	errTooManyBytes = errors.New("an edition has at most 1 TiB; publish the guide in parts")
)

// survey checks the order and the limits, and notes the totals and the origins.
func (ix *Index) survey() error {
	var last key
	for _, leaf := range ix.leaves {
		if leaf.rows[0].key().compare(last) <= 0 {
			return errPage
		}
		last = leaf.rows[len(leaf.rows)-1].key()
		for i := range leaf.rows {
			e := &leaf.rows[i].Entry
			if origin := web.Site(e.URL); len(ix.origins) == 0 || ix.origins[len(ix.origins)-1] != origin {
				ix.origins = append(ix.origins, origin)
			}
			if e.Method == http.MethodPost {
				ix.posts[withoutQuery(e.URL)] = &leaf.rows[i]
			}
			if ix.files++; ix.files > MaxFiles {
				return errTooManyFiles
			}
			if ix.bytes += e.Body.Size; ix.bytes > MaxBytes {
				return errTooManyBytes
			}
		}
	}
	return nil
}

// Changes is how one index differs from another.
type Changes struct {
	Added, Changed, Removed []*Entry
	// Bytes is the size of the bodies that a device with the old edition lacks.
	Bytes int64
}

// Diff compares two indexes. before may be nil.
func Diff(before, after *Index) Changes {
	var c Changes
	had := map[Ref]bool{}
	for e := range before.Entries() {
		if had[e.Body] = true; after.find(e.key()) == nil {
			c.Removed = append(c.Removed, e)
		}
	}
	for e := range after.Entries() {
		if old := before.find(e.key()); old == nil {
			c.Added = append(c.Added, e)
		} else if old.Status != e.Status || old.Body != e.Body || !maps.EqualFunc(old.Header, e.Header, slices.Equal) {
			c.Changed = append(c.Changed, e)
		}
		if !had[e.Body] {
			had[e.Body] = true
			c.Bytes += e.Body.Size
		}
	}
	return c
}
