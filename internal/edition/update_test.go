package edition

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"hopcache/internal/testnet"
)

const roomy = 256 << 20

func sentBy(devices ...*device) (n int64) {
	for _, d := range devices {
		n += d.sent.Swap(0)
	}
	return n
}

func TestDevicesFillFromEachOtherAndOnlyWhatTheyLack(t *testing.T) {
	all := newGroup(t, roomy, roomy, roomy)
	admin, first, late := all[0], all[1], all[2]
	one := makeSite(1, 150, 20_000).with("film.mp4", noise("film", segmentSize+blockSize+5))
	one["copy.mp4"] = one["film.mp4"]
	head := admin.publish(one, first)
	first.await(head, Ready)
	lacked := one.bytes() - int64(len(one["copy.mp4"]))
	if sent := sentBy(all...); sent < lacked || sent > lacked*101/100 {
		t.Errorf("%d bytes were sent for %d", sent, lacked)
	}

	two := one.with("", noise("page", 100_000))
	head = admin.publish(two, first)
	first.await(head, Ready)
	if sent := sentBy(all...); sent > 105_000 {
		t.Errorf("%d bytes were sent for a page of 100,000", sent)
	}

	admin.stop()
	late.Offer(head)
	if g := late.await(head, Ready); !g.Whole || g.Edition != 2 {
		t.Errorf("%+v", g)
	}
	first.stop()
	late.wantSite(2, two)
}

func TestAWrongHolderIsSkippedAndReported(t *testing.T) {
	all := newGroup(t, roomy, roomy, roomy)
	liar, victim, honest := all[0], all[1], all[2]
	one, two := makeSite(1, 20, 1000), makeSite(2, 20, 1000).with("film.mp4", noise(2, 2*blockSize))
	victim.await(liar.publish(one, victim), Ready)
	head := liar.publish(two, honest)
	honest.await(head, Ready)

	honest.network.SetBattery(0.1, false)
	liar.lying.Store(true)
	victim.Offer(head)
	g := victim.await(head, Stalled)
	if g.Edition != 1 || !g.Whole || len(g.BadHolders) != 1 || g.BadHolders[0].Name != "d0" || !strings.Contains(g.Error, "d0: it sent bytes") {
		t.Errorf("%+v", g)
	}
	victim.wantSite(1, one)

	honest.network.SetBattery(0.5, true)
	victim.await(head, Ready)
	victim.wantSite(2, two)
}

func TestADeviceTooSmallServesVerifiedBytesFromOthers(t *testing.T) {
	all := newGroup(t, roomy, 1<<20)
	admin, small := all[0], all[1]
	small.SetCharging(false)
	film := noise("film", 9*blockSize)
	s := makeSite(1, 40, 50_000).with("film.mp4", film)
	head := admin.publish(s, small)
	if g := small.await(head, TooSmall); g.Edition != 1 || g.Whole || !strings.Contains(g.Error, "raise cache.max_size") {
		t.Errorf("%+v", g)
	}

	sentBy(admin)
	small.get("film.mp4", "Range", "bytes=1500000-1500099").want(t, 1, 206, film[1500000:1500100])
	if sent := sentBy(admin); sent > blockSize+1000 {
		t.Errorf("%d bytes were sent for a range within one block", sent)
	}
	admin.lying.Store(true)
	if f := small.get("film.mp4", "Range", "bytes=0-0"); !errors.Is(f.err, ErrUnavailable) || f.Response != nil {
		t.Errorf("a range of a block whose last byte is wrong: %v", f.err)
	}
	admin.lying.Store(false)
	small.wantSite(1, s)
	if used := small.store.Stats().Bytes; used > 1<<20 {
		t.Errorf("the cache has grown to %d", used)
	}

	check(t, small.store.Reconfigure(roomy, 0, nil))
	small.Reconsider()
	if g := small.await(head, Ready); !g.Whole {
		t.Errorf("with room: %+v", g)
	}
}

func TestADeviceTooSmallFillsWithWhatIsPopular(t *testing.T) {
	all := newGroup(t, roomy, 400_000)
	admin, small := all[0], all[1]
	s := makeSite(1, 40, 50_000)
	head := admin.publish(s)
	favourites := []string{"rooms/3/picture-3.jpg", "rooms/1/picture-22.jpg", "rooms/4/picture-39.jpg"}
	for _, name := range slices.Repeat(favourites, 10) {
		admin.get(name)
	}
	small.Offer(head)
	for _, name := range favourites {
		eventually(t, name, func() bool { return small.objects.has(refOf(s[name])) })
	}
}

func TestADeviceTooSmallKeepsItsEditionWhileNobodyHasTheNext(t *testing.T) {
	admin, small := newDevice(t), openDevice(t, t.TempDir(), 400_000, nil)
	one, two := makeSite(1, 40, 50_000), makeSite(2, 40, 50_000)
	two[""] = one[""]
	var complete atomic.Bool // A mirror gets the index before the pictures.
	small.mirror(admin, func(data []byte) ([]byte, error) {
		for _, body := range two {
			if len(body) == 50_000 && bytes.Equal(data, body) && !complete.Load() {
				return nil, errors.New("no such file")
			}
		}
		return data, nil
	})
	small.await(admin.publish(one, small), TooSmall)
	head := admin.publish(two, small)
	small.await(head, Stalled)
	small.wantSite(1, one)

	complete.Store(true)
	small.await(head, TooSmall)
	small.wantSite(2, two)
}

func TestBodiesAreGatheredFromHoldersOfAFew(t *testing.T) {
	all := newGroup(t, roomy, roomy, roomy, roomy)
	s := makeSite(1, 4, 1000)
	head := all[0].publish(s)
	for i, r := range slices.Collect(all[0].build(s).Objects()) {
		check(t, all[1+i%2].objects.put(r, strings.NewReader(string(all[0].objects.read(r)))))
	}
	all[0].stop()
	all[3].Offer(head)
	all[3].await(head, Ready)
	all[3].wantSite(1, s)
}

func TestALargeUpdateWaitsForTheCharger(t *testing.T) {
	admin, d := newDevice(t), newDevice(t)
	source := d.mirror(admin, nil)
	d.SetCharging(false)
	d.SetSmallUpdate(50_000)
	one, two := makeSite(1, 4, 10_000), makeSite(2, 20, 10_000)
	d.await(admin.publish(one, d), Ready)

	source.read.Store(0)
	head := admin.publish(two, d)
	if g := d.await(head, WaitingForCharger); g.Edition != 1 || !g.Whole || g.Lacking != two.bytes() || source.read.Load() > 3000 {
		t.Errorf("%+v, after %d bytes", g, source.read.Load())
	}
	d.wantSite(1, one)
	d.SetCharging(true)
	d.await(head, Ready)
	d.wantSite(2, two)

	d.SetCharging(false)
	head = must(admin.Publish(t.Context(), guideURL, admin.build(makeSite(3, 20, 10_000)), true))
	d.Offer(head)
	d.await(head, Ready)
}

func TestUnpluggingStopsALargeUpdate(t *testing.T) {
	admin, d := newDevice(t), newDevice(t)
	d.SetSmallUpdate(50_000)
	var files atomic.Int32
	source := d.mirror(admin, func(data []byte) ([]byte, error) {
		if len(data) == 10_000 && files.Add(1) == 5 {
			d.SetCharging(false)
		}
		return data, nil
	})
	if g := d.await(admin.publish(makeSite(1, 100, 10_000), d), WaitingForCharger); g.Whole || source.read.Load() > 200_000 {
		t.Errorf("%+v, after %d bytes", g, source.read.Load())
	}
}

func TestRoomForOneEditionButNotForTwo(t *testing.T) {
	admin, d := newDevice(t), openDevice(t, t.TempDir(), 1<<20, nil)
	d.mirror(admin, nil)
	for n := range uint64(3) {
		s := makeSite(n, 16, 50_000)
		d.await(admin.publish(s, d), Ready)
		d.SetMirrors(nil)
		d.wantSite(n+1, s)
		d.mirror(admin, nil)
	}
}

func TestADamagedBodyIsFetchedAgain(t *testing.T) {
	admin, d := newDevice(t), newDevice(t)
	s := site{"": []byte("page"), "film.mp4": noise("film", 100_000)}
	d.mirror(admin, nil)
	head := admin.publish(s, d)
	d.await(head, Ready)
	d = d.restart()
	file := must(filepath.Glob(filepath.Join(d.dir, "cache", "objects", fmt.Sprintf("%x*", refOf(s["film.mp4"]).ID()))))[0]
	data := must(os.ReadFile(file))
	data[1000] ^= 1
	check(t, os.WriteFile(file, data, 0o600))
	if f := d.get("film.mp4"); !errors.Is(f.err, ErrUnavailable) {
		t.Fatalf("the damaged body gave %d bytes and %v", len(f.body), f.err)
	}
	if g := d.await(head, Stalled); g.Whole {
		t.Errorf("%+v", g)
	}
	d.mirror(admin, nil)
	d.await(head, Ready)
	d.SetMirrors(nil)
	d.wantSite(1, s)
}

func TestOlderHeadsRollbackWithdrawalAndAnotherFleet(t *testing.T) {
	admin, d := newDevice(t), newDevice(t)
	source := d.mirror(admin, nil)
	one, two := makeSite(1, 3, 100), makeSite(2, 3, 100)
	first := admin.publish(one, d)
	d.await(first, Ready)
	d.await(admin.publish(two, d), Ready)
	d = d.restart()
	d.Offer(first)
	if err := d.Import(t.Context(), first, source, nil); err == nil || !strings.Contains(err.Error(), "already knows of edition 2") {
		t.Errorf("importing an older edition: %v", err)
	}
	d.wantSite(2, two)

	back := must(admin.Publish(t.Context(), guideURL, must(admin.Load(t.Context(), first.Index, nil)), false))
	d.Offer(back) // It has no mirror now, and needs none.
	d.await(back, Ready)
	d.wantSite(3, one)

	d.Offer(must(admin.Publish(t.Context(), guideURL, nil, false)))
	eventually(t, "the withdrawal", func() bool { return d.get("").verdict == Outside && d.store.Stats().PinnedBytes == 0 })
	admin.publish(two)
	admin.SetFleet("another")
	if len(admin.Guides()) > 0 || admin.get("").verdict != Outside || admin.publish(one).Number != 1 {
		t.Errorf("in another fleet: %+v", admin.Guides())
	}
}

func TestImport(t *testing.T) {
	admin, d := newDevice(t), newDevice(t)
	d.SetSmallUpdate(0)
	s := makeSite(1, 30, 1000).with("film.mp4", noise("film", segmentSize+1))
	head := admin.publish(s)
	bad := &folder{from: admin, fault: func(data []byte) ([]byte, error) { data[0] ^= 1; return data, nil }}
	if err := d.Import(t.Context(), head, bad, nil); !errors.Is(err, errWrongBytes) || d.guide().Edition != 0 {
		t.Errorf("from a damaged folder: %v, %+v", err, d.guide())
	}
	var done int64
	check(t, d.Import(t.Context(), head, &folder{from: admin}, func(n, _ int64) { done = n }))
	if d.wantSite(1, s); done != head.Bytes {
		t.Errorf("the last progress was %d of %d", done, head.Bytes)
	}
}

// TestEveryLoadGetsOneWholeEditionThroughFaults has a source cut and spoil what
// it sends, takes the disk away, and kills the device: the files as they are in
// the middle of an update become a new device, which has no source at first.
func TestEveryLoadGetsOneWholeEditionThroughFaults(t *testing.T) {
	const seed, wanted = 13, 500
	admin, d := newDevice(t), newDevice(t)
	sites := []site{nil}
	newest := uint64(0)
	load := func(d *device) {
		t.Helper()
		page := d.get("", navigation...)
		if page.err != nil || page.Edition < newest {
			t.Fatalf("the page: edition %d after %d, %v", page.Edition, newest, page.err)
		}
		newest = page.Edition
		for name, body := range sites[newest] {
			d.get(name, byPage...).want(t, newest, 200, body)
		}
	}
	publish := func() Head {
		sites = append(sites, makeSite(len(sites), 5, 300).with("same.js", []byte("same")))
		return admin.publish(sites[len(sites)-1])
	}
	d.mirror(admin, nil)
	head := publish()
	d.Offer(head)
	d.await(head, Ready)

	// Each read of the source waits for the test to decide its fate.
	type read struct {
		data []byte
		fate chan error
	}
	attach := func(d *device) chan read {
		reads := make(chan read)
		d.mirror(admin, func(data []byte) ([]byte, error) {
			r := read{data, make(chan error, 1)}
			select {
			case reads <- r:
			case <-d.ctx.Done():
				return nil, errClosed
			}
			if err := <-r.fate; err != nil {
				return data[:len(data)/2], nil
			}
			return data, nil
		})
		return reads
	}
	reads, random := attach(d), rand.New(rand.NewPCG(seed, 0))
	var faults [4]int
	for total := 0; total < wanted; total = faults[0] + faults[1] + faults[2] + faults[3] {
		var r *read
		eventually(t, "a read or the switch", func() bool {
			select {
			case got := <-reads:
				r = &got
			default:
				if d.guide().State == Stalled {
					d.Offer(head) // That ends its pause.
				}
			}
			return r != nil || d.guide().State == Ready
		})
		if load(d); r == nil {
			head = publish()
			d.Offer(head)
			continue
		}
		switch fate := random.IntN(20); {
		case fate < 6:
			faults[0]++
			r.fate <- errors.New("cut")
		case fate < 12:
			faults[1]++
			r.data[random.IntN(len(r.data))] ^= 1
			r.fate <- nil
		case fate < 14: // The state cannot be written, which matters if this was the last read.
			faults[2]++
			mend := testnet.BlockWrites(t, d.cfg.File, &d.mu)
			r.fate <- nil
			eventually(t, "the read to be dealt with", func() bool { return d.objects.has(refOf(r.data)) })
			load(d)
			mend()
		case fate < 15:
			faults[3]++
			dir := t.TempDir()
			eventually(t, "a copy of files that hold still", func() bool {
				d.mu.Lock() // A copy takes time, and must not have the state of a later moment than its objects.
				defer d.mu.Unlock()
				return os.RemoveAll(dir) == nil && os.CopyFS(dir, os.DirFS(d.dir)) == nil
			})
			r.fate <- nil
			d.stop()
			d = openDevice(t, dir, 64<<10, nil)
			load(d)
			reads = attach(d)
			d.Offer(head)
		default:
			r.fate <- nil
		}
	}
	if slices.Min(faults[:]) < 10 || newest < 10 {
		t.Errorf("only %v faults of each kind, over %d editions", faults, newest)
	}
}

func TestASwitchThatCannotBeRecordedDoesNotHappen(t *testing.T) {
	admin, d := newDevice(t), newDevice(t)
	d.mirror(admin, nil)
	one, two := makeSite(1, 3, 100), makeSite(2, 3, 100)
	d.await(admin.publish(one, d), Ready)
	mend := testnet.BlockWrites(t, d.cfg.File, &d.mu)
	head := admin.publish(two, d)
	if g := d.await(head, Stalled); !strings.Contains(g.Error, "cannot record the switch") {
		t.Errorf("%+v", g)
	}
	d.wantSite(1, one)
	mend()
	d.await(head, Ready)
	d.restart().wantSite(2, two)
}
