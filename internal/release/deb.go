package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/md5" //nolint:gosec // the format of md5sums, for dpkg --verify
	"embed"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

//go:embed deb
var debFiles embed.FS

type file struct {
	path string // relative to the root
	mode int64
	data []byte
}

func embedded(name string) []byte {
	data, err := debFiles.ReadFile("deb/" + name)
	if err != nil {
		panic(err) // the names are constants
	}
	return data
}

// packagedFiles returns what the packages of all architectures have in common.
func (r *release) packagedFiles(notices []byte) ([]file, error) {
	example, err := os.ReadFile(filepath.Join(r.root, "config.example.toml"))
	if err != nil {
		return nil, err
	}
	files := []file{
		{"etc/hopcache/config.toml", 0o640, embedded("config.toml")},
		{"lib/systemd/system/hopcache.service", 0o644, embedded("hopcache.service")},
		{"usr/share/doc/hopcache/copyright", 0o644, notices},
		{"usr/share/doc/hopcache/config.example.toml", 0o644, example},
	}
	for shell, place := range map[string]string{
		"bash": "usr/share/bash-completion/completions/hopcache",
		"zsh":  "usr/share/zsh/vendor-completions/_hopcache",
		"fish": "usr/share/fish/vendor_completions.d/hopcache.fish",
	} {
		script, err := r.command([]string{"CGO_ENABLED=0"}, "go", "run", "-trimpath", ".", "completion", shell)
		if err != nil {
			return nil, err
		}
		files = append(files, file{place, 0o644, []byte(script)})
	}
	return files, nil
}

const control = `Package: hopcache
Version: %s
Architecture: %s
Maintainer: the hopcache authors
Installed-Size: %d
Depends: passwd, init-system-helpers
Recommends: ca-certificates
Section: web
Priority: optional
Description: caching web proxy shared between nearby devices
 hopcache answers a browser from the device's own cache, else from a nearby
 device's, else through whichever device has an uplink, over several Wi-Fi hops
 if need be.
`

// buildDeb returns a binary package as deb(5) describes it. Writing the format
// here lets any platform make the release, with no dpkg and no root.
func buildDeb(version, arch string, stamp time.Time, files []file) ([]byte, error) {
	slices.SortFunc(files, func(a, b file) int { return strings.Compare(a.path, b.path) })
	var sums, conffiles bytes.Buffer
	kib := 0
	for _, f := range files {
		kib += (len(f.data) + 1023) / 1024
		if strings.HasPrefix(f.path, "etc/") {
			fmt.Fprintf(&conffiles, "/%s\n", f.path)
		} else {
			fmt.Fprintf(&sums, "%x  %s\n", md5.Sum(f.data), f.path) //nolint:gosec // see the import
		}
	}
	meta, metaErr := archive(stamp, []file{
		{"conffiles", 0o644, conffiles.Bytes()},
		{"control", 0o644, fmt.Appendf(nil, control, version, arch, kib)},
		{"md5sums", 0o644, sums.Bytes()},
		{"postinst", 0o755, embedded("postinst")},
		{"postrm", 0o755, embedded("postrm")},
		{"prerm", 0o755, embedded("prerm")},
	})
	data, dataErr := archive(stamp, files)
	if err := errors.Join(metaErr, dataErr); err != nil {
		return nil, err
	}
	deb := []byte("!<arch>\n")
	for _, m := range []file{{"debian-binary", 0o644, []byte("2.0\n")}, {"control.tar.gz", 0o644, meta}, {"data.tar.gz", 0o644, data}} {
		deb = fmt.Appendf(deb, "%-16s%-12d%-6d%-6d%-8o%-10d`\n", m.path, stamp.Unix(), 0, 0, 0o100000|m.mode, len(m.data))
		deb = append(deb, m.data...)
		if len(m.data)%2 == 1 {
			deb = append(deb, '\n')
		}
	}
	return deb, nil
}

// archive returns a gzipped tar of the files, owned by root. dpkg makes no
// directory by itself, so each is listed before its contents.
func archive(stamp time.Time, files []file) ([]byte, error) {
	var b bytes.Buffer
	zw := gzip.NewWriter(&b)
	tw := tar.NewWriter(zw)
	var err error
	add := func(kind byte, name string, mode int64, data []byte) {
		err = errors.Join(err, tw.WriteHeader(&tar.Header{
			Typeflag: kind, Name: "./" + name, Mode: mode, Size: int64(len(data)),
			ModTime: stamp.Truncate(time.Second), Uname: "root", Gname: "root", Format: tar.FormatGNU,
		}))
		_, writeErr := tw.Write(data)
		err = errors.Join(err, writeErr)
	}
	add(tar.TypeDir, "", 0o755, nil)
	listed := map[string]bool{".": true}
	var addDir func(dir string)
	addDir = func(dir string) {
		if !listed[dir] {
			listed[dir] = true
			addDir(path.Dir(dir))
			add(tar.TypeDir, dir+"/", 0o755, nil)
		}
	}
	for _, f := range files {
		addDir(path.Dir(f.path))
		add(tar.TypeReg, f.path, f.mode, f.data)
	}
	err = errors.Join(err, tw.Close(), zw.Close())
	return b.Bytes(), err
}
