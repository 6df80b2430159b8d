package config

import (
	"fmt"
	"net/url"
	"reflect"
	"strconv"
	"strings"
	"time"

	"hopcache/energymodel"
)

// show writes a setting's value as the file would have it, secrets apart.
func show(v any) string {
	if r := reflect.ValueOf(v); r.Kind() == reflect.Pointer && r.IsNil() || v == Secret("") {
		return `""`
	}
	switch v := v.(type) {
	case Secret, *Key:
		return hidden
	case string:
		return strconv.Quote(v)
	case *url.URL:
		return strconv.Quote(v.Redacted())
	case time.Duration:
		return strconv.Quote(showDuration(v))
	case fmt.Stringer:
		return strconv.Quote(v.String())
	case energymodel.Cost:
		return show([]float64{v.PerByte, v.PerFrame})
	case Front:
		return showTable(v.settings())
	case Rule:
		return showTable(v.settings())
	}
	switch r := reflect.ValueOf(v); r.Kind() {
	case reflect.Pointer:
		return show(r.Elem().Interface())
	case reflect.Slice, reflect.Array:
		items := make([]string, r.Len())
		for i := range items {
			items[i] = show(r.Index(i).Interface())
		}
		return "[" + strings.Join(items, ", ") + "]"
	default:
		return fmt.Sprint(v)
	}
}

func showTable(settings []setting) string {
	var parts []string
	for _, s := range settings {
		if shown := s.show(); shown != "false" && shown != "[]" && shown != `"0"` {
			parts = append(parts, s.name+" = "+shown)
		}
	}
	return "{" + strings.Join(parts, ", ") + "}"
}

func showDuration(d time.Duration) string {
	switch {
	case d == 0:
		return "0"
	case d%(24*time.Hour) == 0:
		return fmt.Sprintf("%dd", d/(24*time.Hour))
	case d%time.Hour == 0:
		return fmt.Sprintf("%dh", d/time.Hour)
	}
	return d.String()
}

// showSize is exact, unlike the rounded sizes of a progress report.
func showSize(n int64) string {
	for _, u := range []struct {
		name string
		size int64
	}{{"GiB", 1 << 30}, {"GB", 1e9}, {"MiB", 1 << 20}, {"MB", 1e6}, {"KiB", 1 << 10}, {"kB", 1e3}} {
		if n > 0 && n%u.size == 0 {
			return fmt.Sprintf(`"%d%s"`, n/u.size, u.name)
		}
	}
	return strconv.FormatInt(n, 10)
}
