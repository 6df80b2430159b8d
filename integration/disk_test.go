package integration

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"hopcache/internal/store"
	"hopcache/internal/testnet"
)

// A keeper is a node with things to lose: its own keys, and pinned objects.
type keeper struct {
	*testnet.Node
	t      *testing.T
	origin *testnet.Origin
	keys   map[string]string // by file name
}

const keeperLimit = 4 << 20

// keeperPins are the pinned objects' sizes, by path.
var keeperPins = map[string]int{"/pinned/small": 900, "/pinned/large": 70_000}

func newKeeper(t *testing.T, host *testnet.Host, origin *testnet.Origin) *keeper {
	n := host.NewNode("keeper", "uplink.mode=on", "https.intercept=guide.test", fmt.Sprintf("cache.max_size=%dKiB", keeperLimit>>10))
	n.Key = ""
	return &keeper{Node: n, t: t, origin: origin}
}

// startAndPin is the node's first run.
func (k *keeper) startAndPin() *keeper {
	k.t.Helper()
	k.Start()
	for path, size := range keeperPins {
		if out, err := k.CLI("prefetch", "--pin", k.url(path, size)); err != nil {
			k.t.Fatalf("%v: %s", err, out)
		}
	}
	k.keys = k.readKeys()
	return k
}

func (k *keeper) url(path string, size int) string {
	return fmt.Sprintf("%s%s?size=%d&cc=max-age%%3D2000000000", k.origin.URL, path, size)
}

func (k *keeper) get(path string, size int, source string) {
	k.t.Helper()
	k.Curl(k.url(path, size)).Want(k.t, 200, source).WantBody(k.t, testnet.Body(path, size))
}

func (k *keeper) ok(err error) {
	k.t.Helper()
	if err != nil {
		k.t.Fatal(err)
	}
}

func (k *keeper) cachePath(names ...string) string {
	return filepath.Join(k.DataDir, "cache", filepath.Join(names...))
}

// files returns the content of the data directory's files that match, by path within it.
func (k *keeper) files(match func(path string) bool) map[string]string {
	k.t.Helper()
	files := map[string]string{}
	dir := os.DirFS(k.DataDir)
	k.ok(fs.WalkDir(dir, ".", func(path string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() && match(path) {
			var content []byte
			content, err = fs.ReadFile(dir, path)
			files[path] = string(content)
		}
		return err
	}))
	return files
}

func (k *keeper) readKeys() map[string]string {
	k.t.Helper()
	keys := k.files(func(path string) bool {
		return slices.Contains([]string{"group.key", "ca-key.pem", "ca.crt"}, filepath.Base(path))
	})
	if len(keys) != 3 {
		k.t.Fatalf("the group key, the CA's key and its certificate should exist; found %v", slices.Collect(maps.Keys(keys)))
	}
	return keys
}

func (k *keeper) wantKeysAndPins() {
	k.t.Helper()
	if !maps.Equal(k.keys, k.readKeys()) {
		k.t.Fatal("the keys have changed")
	}
	for path, size := range keeperPins {
		k.Curl(k.url(path, size), "--header", "Cache-Control: only-if-cached, max-stale").
			Want(k.t, 200, "local").WantBody(k.t, testnet.Body(path, size))
	}
}

// stopAndAudit checks that the pins stand, and that each byte on disk is accounted for.
func (k *keeper) stopAndAudit() {
	k.t.Helper()
	k.ok(k.Stop())
	var objects, size, other int
	for path, content := range k.files(func(string) bool { return true }) {
		if strings.HasPrefix(path, "cache/objects/") {
			objects, size = objects+1, size+len(content)
		} else {
			other += len(content)
		}
	}
	s, err := store.Open(store.Options{Dir: k.cachePath(), MaxSize: 1 << 40})
	k.ok(err)
	defer s.Close()
	list, _ := s.List(store.Filter{}, store.Page{})
	if len(list) != objects || size > keeperLimit || other > 512<<10 {
		k.t.Errorf("%d files of %d bytes hold %d objects, beside %d bytes of other files", objects, size, len(list), other)
	}
	for path, size := range keeperPins {
		if !s.Pinned(store.IDOf(k.url(path, size))) {
			k.t.Errorf("%s is no longer pinned", path)
		}
	}
}

func TestDamagedCacheIsFetchedAgain(t *testing.T) {
	host := testnet.Loopback(t)
	k := newKeeper(t, host, host.StartOrigin(testnet.Objects)).startAndPin()
	random := rand.New(rand.NewPCG(1, 1))
	sizes := []int{100, 20_000, 300_000, 2_500_000} // in one block, in memory, and streamed
	for _, damage := range []struct {
		name  string
		apply func([]byte) []byte
	}{
		{"a flipped bit", func(b []byte) []byte { b[len(b)/2] ^= 4; return b }},
		{"truncation", func(b []byte) []byte { return b[:len(b)*2/5] }},
		{"emptying", func([]byte) []byte { return nil }},
		{"noise", func(b []byte) []byte { copy(b[len(b)/4:], testnet.Body(fmt.Sprint(random.Int()), len(b)/2)); return b }},
	} {
		t.Log(damage.name)
		for _, size := range sizes {
			k.get(fmt.Sprint("/", size), size, "")
		}
		k.ok(k.Stop())
		for path, content := range k.files(func(path string) bool { return path == "cache/index.db" || strings.HasPrefix(path, "cache/objects/") }) {
			if path == "cache/index.db" || !strings.Contains(content, "/pinned/") {
				k.ok(os.WriteFile(filepath.Join(k.DataDir, path), damage.apply([]byte(content)), 0o600))
			}
		}
		k.Start()
		k.wantKeysAndPins()
		for _, size := range sizes {
			path := fmt.Sprint("/", size)
			before := k.origin.Hits(path)
			k.get(path, size, "") // even damage found in mid-body is mended, under the ETag
			if k.origin.Hits(path) == before {
				t.Errorf("%s went unnoticed in %s", damage.name, path)
			}
		}
	}
	if _, err := os.Stat(k.cachePath("index.db.damaged")); err != nil {
		t.Errorf("the index was never set aside: %v", err)
	}
	k.stopAndAudit()
}

// keeperOnTmpfs starts a keeper whose data directory is on a small disk of its own.
func keeperOnTmpfs(t *testing.T) (k *keeper, mount string) {
	if !testnet.Isolated() {
		testnet.Unavailable(t, "a small disk needs a mount namespace")
	}
	host := testnet.Loopback(t)
	mount = t.TempDir()
	host.Run("mount", "-t", "tmpfs", "-o", "size=3m", "tmpfs", mount)
	t.Cleanup(func() { host.Run("umount", mount) })
	k = newKeeper(t, host, host.StartOrigin(testnet.Objects))
	k.DataDir = filepath.Join(mount, "data")
	return k.startAndPin(), mount
}

// wantServingWithoutCaching checks a node whose disk takes no writes.
func (k *keeper) wantServingWithoutCaching() {
	k.t.Helper()
	k.wantKeysAndPins()
	for range 2 {
		k.get("/uncached", 200_000, "origin")
	}
}

func (k *keeper) wantCachingAgain() {
	k.t.Helper()
	testnet.Wait(k.t, 30*time.Second, "caching to resume", func() bool {
		return k.Curl(k.url("/again", 1000)).Want(k.t, 200, "").Cache.Detail == "local"
	})
}

func TestFullDisk(t *testing.T) {
	k, mount := keeperOnTmpfs(t)
	k.get("/fills-the-disk-midway", 3_500_000, "origin")
	k.wantCachingAgain()

	ballast := filepath.Join(mount, "ballast")
	if err := os.WriteFile(ballast, make([]byte, 4<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
	k.wantServingWithoutCaching()
	k.Kill()
	k.Start()
	k.wantServingWithoutCaching()

	k.ok(os.Remove(ballast))
	k.get("/after", 200_000, "origin")
	k.get("/after", 200_000, "local")
	k.stopAndAudit()
}

func TestReadOnlyDisk(t *testing.T) {
	k, mount := keeperOnTmpfs(t)
	k.Kill()
	k.Host.Run("mount", "-o", "remount,ro", mount)
	k.Start()
	k.wantServingWithoutCaching()
	k.Host.Run("mount", "-o", "remount,rw", mount)
	k.wantCachingAgain()
	k.stopAndAudit()
}
