package links

import (
	"bytes"
	"encoding/json"
	"maps"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/html"
)

// urlAttributes lists, by element, the attributes that hold one URL.
var urlAttributes = map[string]map[string]Kind{
	"a":       {"href": Page, "xlink:href": Page},
	"area":    {"href": Page},
	"iframe":  {"src": Frame},
	"frame":   {"src": Frame},
	"object":  {"data": Frame},
	"embed":   {"src": Frame},
	"img":     {"src": Asset},
	"input":   {"src": Asset},
	"script":  {"src": Asset, "href": Asset, "xlink:href": Asset},
	"audio":   {"src": Asset},
	"video":   {"src": Asset, "poster": Asset},
	"source":  {"src": Asset},
	"track":   {"src": Asset},
	"body":    {"background": Asset},
	"table":   {"background": Asset},
	"td":      {"background": Asset},
	"image":   {"href": Asset, "xlink:href": Asset},
	"use":     {"href": Asset, "xlink:href": Asset},
	"feimage": {"href": Asset, "xlink:href": Asset},
}

// relations gives the kind of a <link>. Those not here, such as preconnect,
// name nothing to fetch.
var relations = map[string]Kind{
	"stylesheet": Asset, "icon": Asset, "apple-touch-icon": Asset, "apple-touch-icon-precomposed": Asset,
	"apple-touch-startup-image": Asset, "mask-icon": Asset, "manifest": Asset, "preload": Asset, "modulepreload": Asset,
	"prefetch": Page, "next": Page, "prev": Page, "alternate": Page, "canonical": Page, "sitemap": Sitemap,
}

var (
	refreshTarget = regexp.MustCompile(`(?i)^\s*[\d.]*\s*[;,]\s*(?:url\s*=\s*)?['"]?([^'"]*)`)
	cdata         = strings.NewReplacer("<![CDATA[", "", "]]>", "")
)

func (c *collector) html(text []byte) {
	c.findBase(text)
	z := html.NewTokenizer(bytes.NewReader(text))
	var open html.Token // the start tag before this token
	for {
		switch z.Next() {
		case html.ErrorToken:
			return
		case html.StartTagToken:
			open = z.Token()
			c.element(open)
			if open.Data == "noscript" {
				z.NextIsNotRawText() // it often holds the real image of a lazy one
			}
			continue
		case html.SelfClosingTagToken:
			c.element(z.Token())
			z.NextIsNotRawText() // <style/> and <title/> in SVG and XHTML
		case html.TextToken:
			c.content(open, z.Text())
		default:
		}
		open = html.Token{}
	}
}

// findBase looks ahead, because <base> also governs the links above it.
func (c *collector) findBase(text []byte) {
	for z := html.NewTokenizer(bytes.NewReader(text)); ; {
		switch z.Next() {
		case html.ErrorToken:
			return
		case html.StartTagToken, html.SelfClosingTagToken:
			t := z.Token()
			if href := attribute(t, "href"); t.Data == "base" && href != "" {
				if base := Resolve(c.base, href); base != nil {
					c.base = base
				}
				return
			}
		default:
		}
	}
}

func attribute(t html.Token, name string) string {
	for _, a := range t.Attr {
		if a.Key == name {
			return a.Val
		}
	}
	return ""
}

func (c *collector) element(t html.Token) {
	for _, a := range t.Attr {
		// Lazy loaders keep the real URL in data-src and its like.
		name := strings.TrimPrefix(a.Key, "data-")
		if kind, ok := urlAttributes[t.Data][name]; ok {
			c.add(a.Val, kind)
		} else if name == "srcset" || name == "imagesrcset" {
			c.srcset(a.Val)
		} else if a.Key == "style" {
			c.css([]byte(a.Val))
		}
	}
	switch t.Data {
	case "link":
		for rel := range strings.FieldsSeq(strings.ToLower(attribute(t, "rel"))) {
			if kind, ok := relations[rel]; ok {
				c.add(attribute(t, "href"), kind)
			}
		}
	case "meta":
		if m := refreshTarget.FindStringSubmatch(attribute(t, "content")); m != nil && strings.EqualFold(attribute(t, "http-equiv"), "refresh") {
			c.add(m[1], Page)
		}
	}
}

// content reads the text of a <style> or a <script>.
func (c *collector) content(element html.Token, text []byte) {
	switch kind := strings.ToLower(strings.TrimSpace(attribute(element, "type"))); {
	case element.Data == "style":
		c.css([]byte(cdata.Replace(string(text))))
	case element.Data != "script":
	case kind == "importmap":
		c.importMap(text)
	case kind == "", kind == "module", formatOfType[kind] == Script:
		c.script(text)
	}
}

func (c *collector) importMap(text []byte) {
	var m struct {
		Imports map[string]string
		Scopes  map[string]map[string]string
	}
	_ = json.Unmarshal(text, &m) // what could be read is enough
	targets := slices.Collect(maps.Values(m.Imports))
	for _, scope := range m.Scopes {
		targets = slices.AppendSeq(targets, maps.Values(scope))
	}
	slices.Sort(targets)
	for _, target := range targets {
		if !strings.HasSuffix(target, "/") {
			c.add(target, Asset)
		}
	}
}

// srcset cannot be split at commas: image servers put them in URLs. A URL runs
// to the next space, and its descriptors to the next comma.
func (c *collector) srcset(s string) {
	const space = " \t\n\r\f"
	for {
		if s = strings.TrimLeft(s, space+","); s == "" {
			return
		}
		end := strings.IndexAny(s, space)
		if end < 0 {
			end = len(s)
		}
		ref := s[:end]
		if s = s[end:]; !strings.HasSuffix(ref, ",") {
			_, s, _ = strings.Cut(s, ",")
		}
		c.add(strings.TrimRight(ref, ","), Asset)
	}
}
