package peer

import (
	"bytes"
	"errors"
	"net/http"
	"reflect"
	"testing"

	"hopcache/peer/wire"
)

func TestAnOversizedHeadIsRefusedUnread(t *testing.T) {
	r := bytes.NewReader(appendHead(nil, typeRequest, func(b []byte) []byte { return append(b, make([]byte, 2*maxHead)...) }))
	if _, _, err := readHead(r); !errors.Is(err, errHead) || r.Len() != 2*maxHead {
		t.Errorf("%v, with %d bytes left", err, r.Len())
	}
}

// reencode parses a head and writes it again.
func reencode(b []byte) (head any, again []byte, err error) {
	kind, b, err := readHead(bytes.NewReader(b))
	if err != nil {
		return nil, nil, err
	}
	switch kind {
	case typeRequest:
		if h, err := parseRequest(b); err == nil {
			return h, h.append(nil), nil
		}
	case typeInterim, typeResponse:
		if h, err := parseReply(b, kind); err == nil {
			return h, h.append(nil, kind), nil
		}
	case typeFailure:
		if h, err := parseFailure(b); err == nil {
			return h, h.append(nil), nil
		}
	}
	return nil, nil, errHead
}

func FuzzHeads(f *testing.F) {
	header := http.Header{"Accept": {"a", ""}, "User-Agent": nil}
	req := headOf(request(f.Context(), http.MethodPost, bytes.NewReader(content)))
	req.header, req.fetch = header, wire.Fetch{Target: 1, Trail: []wire.NodeID{2}}
	for _, seed := range [][]byte{
		req.append(nil),
		(&replyHead{status: 103, header: header}).append(nil, typeInterim),
		(&replyHead{status: 200, length: -1, header: header, reply: wire.Reply{Path: []wire.NodeID{1}, Name: "b"}}).append(nil, typeResponse),
		refused("no").append(nil),
	} {
		if _, _, err := reencode(seed); err != nil {
			f.Fatalf("seed %q: %v", seed, err)
		}
		f.Add(seed)
		f.Add(seed[:len(seed)-1])
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		first, again, err := reencode(b)
		if err != nil {
			return
		}
		if second, _, err := reencode(again); err != nil || !reflect.DeepEqual(first, second) {
			t.Errorf("%+v came back as %+v, %v", first, second, err)
		}
	})
}
