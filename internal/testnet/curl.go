package testnet

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"net/textproto"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Response is what curl got.
type Response struct {
	URL    string
	Status int // of the last response, or of a refused CONNECT; 0 if there was none
	Header http.Header
	Body   []byte
	Cache  CacheStatus
	Exit   int // curl's exit code: 18 is a cut body, 28 a timeout, 60 a bad certificate
	Stderr string
	Took   time.Duration
}

// CacheStatus is hopcache's member of a Cache-Status field.
type CacheStatus struct {
	Hit, Stored       bool
	Fwd, Detail, Peer string
	TTL, Hops         int
}

var (
	ourMember = regexp.MustCompile(`(?:^|,)\s*hopcache((?:;(?:[^",]|"(?:[^"\\]|\\.)*")*)?)\s*$`)
	parameter = regexp.MustCompile(`;\s*([a-z-]+)(?:=("(?:[^"\\]|\\.)*"|[^;\s]*))?`)
)

// ParseCacheStatus reads the last member, if it is hopcache's.
func ParseCacheStatus(h http.Header) (s CacheStatus) {
	member := ourMember.FindStringSubmatch(strings.Join(h.Values("Cache-Status"), ", "))
	if member == nil {
		return s
	}
	for _, p := range parameter.FindAllStringSubmatch(member[1], -1) {
		switch value := p[2]; p[1] {
		case "hit":
			s.Hit = value != "?0"
		case "stored":
			s.Stored = value != "?0"
		case "fwd":
			s.Fwd = value
		case "detail":
			s.Detail = value
		case "peer":
			s.Peer, _ = strconv.Unquote(value)
		case "ttl":
			s.TTL, _ = strconv.Atoi(value)
		case "hops":
			s.Hops, _ = strconv.Atoi(value)
		}
	}
	return s
}

// Curl runs curl inside the host, with no proxy unless args give one, and a
// limit of 60 s unless they give another. A failure shows in the Response, so
// any goroutine may call it.
func (h *Host) Curl(url string, args ...string) *Response {
	h.t.Helper()
	curl := Need(h.t, "curl")
	r := &Response{URL: url, Header: http.Header{}, Exit: -1}
	heads, err := os.CreateTemp("", "curl-")
	if err != nil {
		r.Stderr = err.Error()
		return r
	}
	heads.Close()
	defer os.Remove(heads.Name())

	var body, stderr bytes.Buffer
	cmd := exec.Command(curl, slices.Concat([]string{"--disable", "--silent", "--show-error", "--globoff", "--max-time", "60", "--dump-header", heads.Name()}, args, []string{"--url", url})...)
	cmd.Env, cmd.Stdout, cmd.Stderr = Environ(os.TempDir()), &body, &stderr
	start := time.Now()
	if err := h.Exec(cmd); err != nil && !errors.As(err, new(*exec.ExitError)) {
		r.Stderr = err.Error()
		return r
	}
	r.Took, r.Exit, r.Body, r.Stderr = time.Since(start), cmd.ProcessState.ExitCode(), body.Bytes(), strings.TrimSpace(stderr.String())

	text, _ := os.ReadFile(heads.Name())
	reader := textproto.NewReader(bufio.NewReader(bytes.NewReader(text)))
	for line, err := reader.ReadLine(); err == nil; line, err = reader.ReadLine() {
		if f := strings.Fields(line); len(f) >= 2 && strings.HasPrefix(f[0], "HTTP/") {
			r.Status, _ = strconv.Atoi(f[1])
			header, _ := reader.ReadMIMEHeader()
			r.Header = http.Header(header)
		}
	}
	r.Cache = ParseCacheStatus(r.Header)
	return r
}

// OK reports whether a whole 200 arrived.
func (r *Response) OK() bool { return r.Exit == 0 && r.Status == http.StatusOK }

// Want fails the test unless a whole response arrived with that status and,
// if detail is not empty, from that source.
func (r *Response) Want(t T, status int, detail string) *Response {
	t.Helper()
	if r.Exit != 0 || r.Status != status || detail != "" && r.Cache.Detail != detail {
		t.Fatalf("want %d %s, got %v", status, detail, r)
	}
	return r
}

// WantBody fails the test unless the body is want, byte for byte.
func (r *Response) WantBody(t T, want []byte) *Response {
	t.Helper()
	if !bytes.Equal(r.Body, want) {
		t.Fatalf("want a body of %d bytes, %.60q, got %v", len(want), want, r)
	}
	return r
}

func (r *Response) String() string {
	s := fmt.Sprintf("%d [%s] for %s in %v, %d bytes %.300q", r.Status, strings.Join(r.Header.Values("Cache-Status"), ", "), r.URL, r.Took.Round(time.Millisecond), len(r.Body), r.Body)
	if r.Exit != 0 {
		s += fmt.Sprintf(", exit %d: %s", r.Exit, r.Stderr)
	}
	return s
}
