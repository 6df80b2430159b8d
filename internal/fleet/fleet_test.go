package fleet

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"hopcache/internal/fleet/spread"
	"hopcache/internal/testnet"
	"hopcache/peer"
	"hopcache/policy"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func open(t testing.TB, cfg Config) *Fleet {
	t.Helper()
	f, err := Open(cfg)
	check(t, err)
	t.Cleanup(func() { check(t, f.Close()) })
	return f
}

// founded returns an admin node with no network.
func founded(t testing.TB) *Fleet {
	t.Helper()
	f := open(t, Config{Dir: t.TempDir(), Name: "admin"})
	check(t, f.Init("museum"))
	return f
}

// device is a Fleet on a real network, on loopback.
type device struct {
	*Fleet
	net *peer.Network
}

// emptyCache is a host that is never asked for an object.
type emptyCache struct{ peer.Host }

func (emptyCache) Probe([16]byte, int64) (policy.Holding, bool) { return policy.Holding{}, false }
func (emptyCache) Keys(func([16]byte) bool)                     {}

func connect(t *testing.T, f *Fleet) device {
	t.Helper()
	key := newSeed()
	network, err := peer.New(peer.Config{Name: f.cfg.Name, Key: key, Interfaces: []string{"lo"}})
	check(t, err)
	t.Cleanup(func() { check(t, errors.Join(f.Close(), network.Close())) })
	f.Start(network, key)
	check(t, network.Start(emptyCache{}))
	return device{f, network}
}

func (d device) address() netip.AddrPort {
	return netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), uint16(d.net.Status().Port))
}

func (d device) invite(t *testing.T, name string) device {
	t.Helper()
	link, err := d.Invite(1)
	check(t, err)
	member := connect(t, open(t, Config{Dir: t.TempDir(), Name: name}))
	check(t, member.Join(JoinRequest{Link: link}))
	wait(t, name+" to join", func() bool { return member.JoinState().State == Joined })
	return member
}

func wait(t *testing.T, what string, done func() bool) {
	t.Helper()
	testnet.Wait(t, 30*time.Second, what, done)
}

func (d device) deviceNamed(name string) Device {
	status, _ := d.Status(context.Background(), time.Hour)
	return status.Devices[slices.IndexFunc(status.Devices, func(d Device) bool { return d.Name == name })]
}

func TestDocumentsSpreadFromAnyMember(t *testing.T) {
	t.Parallel()
	admin := connect(t, founded(t))
	a, b := admin.invite(t, "a"), admin.invite(t, "b")
	seen := make(chan string, 16)
	b.WatchDocuments(func(doc Document) { seen <- string(doc.Body) })
	first, err := admin.Publish("one", 1, []byte("by radio"))
	check(t, err)
	wait(t, "the document to arrive", func() bool { return len(seen) == 1 })
	_, err = admin.Publish("one", 1, nil)
	wantError(t, err, "must be above 1")
	if _, err = a.Publish("one", 2, nil); !errors.Is(err, ErrNotAdmin) {
		t.Errorf("a member signed: %v", err)
	}

	// Each brings in a different one, so that the sums of their numbers are equal.
	key := admin.current().FleetKey
	check(t, errors.Join(admin.Close(), admin.net.Close()))
	for member, doc := range map[device]Document{a: signDocument(key, "one", 2, []byte("by stick")), b: signDocument(key, "two", 1, []byte("by mirror"))} {
		if _, taken, err := member.Introduce(doc.Signed); !taken {
			t.Fatal(err)
		}
	}
	wait(t, "both to have both", func() bool { return len(seen) == 3 && len(a.Documents()) == 2 })

	if _, taken, err := b.Introduce(first.Signed); taken || err != nil {
		t.Errorf("an older document: %v, %v", taken, err)
	}
	for phrase, signed := range map[string][]byte{
		"another fleet": signDocument(newSeed(), "one", 9, nil).Signed, "forged": append(bytes.Clone(first.Signed), 0),
		"fleet's record": b.Record().signed, "not a signed document": []byte("<html>"),
	} {
		_, _, err := b.Introduce(signed)
		wantError(t, err, phrase)
	}
	if doc, _ := open(t, b.cfg).Document("one"); string(doc.Body) != "by stick" {
		t.Errorf("after a restart the document is %+v", doc)
	}
	check(t, b.Leave(false))
	if again := open(t, b.cfg); again.Record() != nil || len(again.Documents())+len(b.Documents()) != 0 {
		t.Error("a device that has left keeps what was its fleet's")
	}
}

// mute is a network on which no call can be made.
type mute struct{ Network }

func (mute) Call(context.Context, netip.AddrPort, ed25519.PrivateKey) (net.Conn, error) {
	return nil, errors.New("no calls")
}

func TestASmallDocumentNeedsNoCall(t *testing.T) {
	t.Parallel()
	admin := connect(t, founded(t))
	joined := admin.invite(t, "member")
	check(t, errors.Join(joined.Close(), joined.net.Close()))
	member := open(t, joined.cfg)
	network := must(peer.New(peer.Config{Name: "member", Key: newSeed(), Interfaces: []string{"lo"}}))
	t.Cleanup(func() { check(t, errors.Join(member.Close(), network.Close())) })
	member.Start(mute{network}, newSeed())
	check(t, network.Start(emptyCache{}))
	number := uint64(0)
	wait(t, "a document to arrive once the two have met", func() bool {
		number++
		must(admin.Publish("guide", number, make([]byte, maxPush-100)))
		return len(member.Documents()) == 1
	})
}

func TestTheDoorGivesARevokedDeviceNothing(t *testing.T) {
	t.Parallel()
	admin := connect(t, founded(t))
	member, thief := admin.invite(t, "member"), admin.invite(t, "thief")
	_, err := admin.Publish("guide", 1, []byte("head"))
	check(t, err)
	s := thief.current()
	pull := func() int {
		_, parts, err := thief.ask(t.Context(), member.address(), s.Device, request{Kind: kindPull, Fleet: s.Fleet, All: true})
		check(t, err)
		return len(parts)
	}
	wait(t, "a member to be served", func() bool { return pull() == 2 })
	check(t, admin.Revoke("thief"))
	wait(t, "the revocation to spread", func() bool { return member.Record().Number == admin.Record().Number })
	if parts := pull(); parts != 0 {
		t.Errorf("the revoked device got %d documents", parts)
	}
	oldSelf := application{Name: "back"}
	oldSelf.claim(s.Device, s.Device)
	for name, a := range map[string]application{
		"with no secret": {Name: "back"}, "as its old self": oldSelf, "as another": {Name: "back", Was: member.current().Device.id()},
	} {
		payload := a.sign(nil, s.Device)
		_, parts, err := thief.ask(t.Context(), admin.address(), s.Device, request{Kind: kindJoin, Fleet: s.Fleet}, payload)
		check(t, err)
		if v, err := openVerdict(s.Fleet, payload, parts); err != nil || v.Refusal == "" || len(parts) > 1 {
			t.Errorf("joining %s gave %+v, %v", name, v, err)
		}
	}
	_, err = admin.takeReport(must(signedReport{Sequence: 99}.seal(s.Device, s.record.Keeper)))
	wantError(t, err, "does not list")
}

func TestReportsArriveAndCannotBeReplayedOrForged(t *testing.T) {
	t.Parallel()
	admin := open(t, Config{
		Dir: t.TempDir(), Name: "admin",
		NewRoot: func(string) ([]byte, []byte, error) { return []byte("root"), []byte("secret"), nil },
		Grant:   func(_, secret, card, _ []byte, _ map[string]string) []byte { return slices.Concat(secret, card) },
	})
	check(t, admin.Init(""))
	a := connect(t, admin)
	member := a.invite(t, "member")
	member.Update(func(r *Report) { r.Battery, r.Card = 0.5, []byte(" and card") })
	wait(t, "the report, and a grant for the card", func() bool {
		self, _ := member.Self()
		return a.deviceNamed("member").Battery == 0.5 && string(self.Grant) == "secret and card"
	})

	s := member.current()
	old := signedReport{Sequence: 1, Report: Report{Battery: 0.9}}
	if used, err := admin.takeReport(must(old.seal(s.Device, s.record.Keeper))); used == 0 || err != nil {
		t.Errorf("an old report was not turned away: %v", err)
	}
	text := fmt.Appendf(nil, `{"device":"%s","sequence":999,"report":{"battery":0.9}}`, must(s.Device.id().MarshalText()))
	_, err := admin.takeReport(must(s.record.Keeper.seal("report", newSeed().attach("report", text))))
	wantError(t, err, "malformed")
	if d := a.deviceNamed("member"); d.Battery != 0.5 {
		t.Errorf("the report is now %+v", d)
	}

	// A restarted device counts from zero, and is heard all the same.
	check(t, errors.Join(member.Close(), member.net.Close()))
	wait(t, "the device to be missed", func() bool { return a.deviceNamed("member").State == NotHeard })
	again := open(t, member.cfg)
	again.Update(func(r *Report) { r.Battery, r.Card = 0.4, []byte(" and card") })
	connect(t, again)
	wait(t, "its new report", func() bool { d := a.deviceNamed("member"); return d.Battery == 0.4 && d.State == Ready })
}

func TestADiskThatFails(t *testing.T) {
	t.Parallel()
	admin := connect(t, founded(t))
	member := admin.invite(t, "member")
	admin.invite(t, "thief")
	mend := testnet.BlockWrites(t, filepath.Join(member.cfg.Dir, stateFile), &member.changing)
	check(t, admin.Revoke("thief"))
	wait(t, "the revocation to hold on a member that cannot store it", func() bool { return member.Record().groupKey == admin.Record().groupKey })

	mend()
	check(t, member.Close())
	if open(t, member.cfg).Record().Number != admin.Record().Number {
		t.Error("the record was not stored once the disk took it")
	}

	before := admin.Record()
	testnet.BlockWrites(t, filepath.Join(admin.cfg.Dir, stateFile), &admin.changing)
	_, err := admin.Invite(1)
	for _, err := range []error{err, admin.Revoke("member"), admin.Set("", map[string]string{"a": "b"}, nil)} {
		wantError(t, err, "nothing was changed")
	}
	if admin.Record() != before || before.Settings != nil || len(before.Members) != 2 || open(t, admin.cfg).Record().Number != before.Number {
		t.Errorf("the record changed to %+v", admin.Record())
	}
}

func TestDamageIsNamed(t *testing.T) {
	f := founded(t)
	name := filepath.Join(f.cfg.Dir, stateFile)
	stored, backup := must(os.ReadFile(name)), must(f.Backup())
	for phrase, data := range map[string][]byte{
		"hopcache join": stored[:len(stored)/2], "hopcache fleet restore": nil,
		"upgrade":     bytes.Replace(stored, []byte(`"format": 1`), []byte(`"format": 2`), 1),
		"is damaged;": bytes.Replace(stored, must(f.current().Device.MarshalText()), must(newSeed().MarshalText()), 1),
	} {
		check(t, os.WriteFile(name, data, 0o600))
		_, err := Open(f.cfg)
		wantError(t, err, phrase)
	}
	for i := len(backupNote); i < len(backup)-1; i += 7 {
		if _, err := parseBackup(backup[:i]); err == nil {
			t.Errorf("a backup cut at %d was read", i)
		}
		if _, err := parseBackup(slices.Concat(backup[:i], []byte{backup[i] ^ 0x40}, backup[i+1:])); err == nil {
			t.Errorf("a backup with byte %d changed was read", i)
		}
	}
	mailed := slices.Concat([]byte("\ufeff"), bytes.ReplaceAll(backup[len(backupNote):], []byte("\n"), []byte("\r\n")), []byte("Regards"))
	if !SameFleet(backup, mailed) || SameFleet(backup, must(founded(t).Backup())) {
		t.Error("backups are not told apart by their fleet alone")
	}
}

func TestAnotherRecordOfTheSameNumberIsNotReady(t *testing.T) {
	admin := founded(t)
	s, tablet := admin.current(), newSeed()
	check(t, admin.answerApplication(application{Name: "t1"}.sign(must(parseLink(must(admin.Invite(1)))).secret, tablet)))
	r := admin.Record()
	for i, c := range []struct {
		mark []byte
		want string
	}{{r.mark(), Ready}, {s.record.mark(), Behind}} {
		report := signedReport{Sequence: uint64(i + 1), Hops: 2, Mark: c.mark, Report: Report{Record: r.Number}}
		must(admin.takeReport(must(report.seal(tablet, r.Keeper))))
		if got := (device{Fleet: admin}).deviceNamed("t1").State; got != c.want {
			t.Errorf("the device is %s, want %s", got, c.want)
		}
	}
}

func TestRestoreWaitsForTheNewestRecordThatItHasHeardOf(t *testing.T) {
	t.Parallel()
	admin := connect(t, founded(t))
	member := admin.invite(t, "member")
	backup := must(admin.Backup())
	check(t, errors.Join(admin.Close(), admin.net.Close()))
	spare := connect(t, open(t, Config{Dir: t.TempDir(), Name: "spare"}))
	done := make(chan error, 1)
	go func() { done <- spare.Restore(t.Context(), backup, false) }()
	wait(t, "the restore to end", func() bool {
		// The member answers calls with record 2 alone.
		member.net.Knock(spare.address(), spread.Knock{Record: 9, Answer: true}.Bytes())
		return len(done) == 1
	})
	wantError(t, <-done, "record 9")
}

func TestSignaturesKeepToTheirLabel(t *testing.T) {
	f, message := founded(t), []byte("index")
	signature, err := f.Sign("edition", message)
	check(t, err)
	if !f.Verify("edition", message, signature) || f.Verify("editio", []byte("nindex"), signature) || founded(t).Verify("edition", message, signature) {
		t.Error("a signature holds for the wrong label or fleet, or not for the right ones")
	}
}

func TestACrowdSharesAFewRecordsAndNoMoreUsesThanThereAre(t *testing.T) {
	t.Parallel()
	admin := founded(t)
	secret := must(parseLink(must(admin.Invite(30)))).secret
	var applications [][]byte
	for i := range 40 {
		applications = append(applications, application{Name: fmt.Sprint("t", i%35)}.sign(secret, newSeed()))
	}
	var admitted atomic.Int32
	var asking sync.WaitGroup
	for _, a := range applications {
		asking.Go(func() {
			if admin.answerApplication(a) == nil {
				admitted.Add(1)
			}
		})
	}
	asking.Wait()
	r, names := admin.Record(), map[string]bool{}
	for _, m := range r.Members {
		names[m.Name] = true
	}
	if admitted.Load() != 30 || len(r.Members) != 31 || len(names) != 31 || r.Number > 15 {
		t.Errorf("%d were admitted, and record %d has %d members of %d names", admitted.Load(), r.Number, len(r.Members), len(names))
	}
}
