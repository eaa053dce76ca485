package manifest

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

func testSource() *source {
	return &source{roots: []*url.URL{{Scheme: localScheme, Path: localRoot}}}
}

func parseText(text string) (*document, error) {
	s := testSource()
	return (&parser{inOrigin: s.contains}).parse([]byte(text), s.urlOf("/t/manifest"), nil)
}

// outline prints a line for each stream.
func outline(t *testing.T, text string) string {
	t.Helper()
	doc, err := parseText(text)
	if err != nil {
		t.Fatal(err)
	}
	var lines []string
	for _, s := range doc.streams {
		line := fmt.Sprintf("%s %s %d: %s", s.kind, s.track, kilobits(s.bandwidth), strings.Join(testSource().outlineURLs(s), " "))
		lines = append(lines, strings.Join(strings.Fields(strings.ReplaceAll(line, " /t/", " ")), " "))
	}
	return strings.Join(lines, "\n")
}

func mpdOf(duration, periods string) string {
	return `<?xml version="1.0"?><MPD xmlns="urn:mpeg:dash:schema:mpd:2011" mediaPresentationDuration="` + duration + `">` + periods + `</MPD>`
}

// videoOf is an MPD with one representation.
func videoOf(duration, inside string) string {
	return mpdOf(duration, `<Period><AdaptationSet mimeType="video/mp4"><Representation id="v" bandwidth="800000">`+inside+`</Representation></AdaptationSet></Period>`)
}

func timelineOf(duration, attributes, entries string) string {
	return videoOf(duration, `<SegmentTemplate `+attributes+`><SegmentTimeline>`+entries+`</SegmentTimeline></SegmentTemplate>`)
}

func playlistOf(lines ...string) string {
	return "#EXTM3U\n" + strings.Join(lines, "\n") + "\n#EXT-X-ENDLIST\n"
}

var readable = map[string]struct{ text, want string }{
	"HLS init segments, gaps and keys": {
		playlistOf(`#EXT-X-VERSION:12`, `#EXT-X-KEY:METHOD=AES-128,URI="secret.key"`, `#EXT-X-MAP:URI="a.mp4"`, "#EXTINF:4,", "1.m4s",
			"#EXT-X-GAP", "#EXTINF:4,", "2.m4s", `#EXT-X-MAP:URI="/b.mp4"`, "#EXTINF:4", "../u/3%20x.m4s?t=1", "#EXTINF:4,", "100%.m4s"),
		"video 0: a.mp4 1.m4s /b.mp4 /u/3 x.m4s 100%.m4s",
	},
	"DASH numbers as lax packagers write them": {
		videoOf("PT7,5S", `<SegmentTemplate media="$Number$.m4s" duration="4.0" timescale="1.000"/>`), "video 800: 1.m4s 2.m4s",
	},
	"HLS variables": {
		playlistOf(`#EXT-X-DEFINE:NAME="d",VALUE="hd"`, `#EXT-X-DEFINE:QUERYPARAM="token"`, "#EXTINF:4,", "{$d}/1.ts?t={$token}"),
		"video 0: hd/1.ts",
	},
	"HLS groups": {`#EXTM3U
		#EXT-X-SESSION-KEY:METHOD=AES-128,URI="secret.key"
		#EXT-X-MEDIA:TYPE=VIDEO,GROUP-ID="v",NAME="Goal",URI="goal.m3u8"
		#EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS,GROUP-ID="c",NAME="cc",INSTREAM-ID="CC1"
		#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="s",NAME="Français, SME",URI="fr.m3u8"
		#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=90000,URI="i.m3u8"
		#EXT-X-STREAM-INF:BANDWIDTH=1280400,CODECS="avc1.64001f,mp4a.40.2",VIDEO="v"
		# a comment
		hd.m3u8
		#EXT-X-STREAM-INF:BANDWIDTH=64000,CODECS="mp4a.40.5"
		a.m3u8`,
		"subtitle Français, SME 0: fr.m3u8\nvideo 1280: hd.m3u8\naudio 64: a.m3u8\nvideo Goal 1280: goal.m3u8\nvideo iframes 90: i.m3u8",
	},
	"numbers": {
		videoOf("PT9S", `<SegmentTemplate initialization="$RepresentationID$.mp4" media="$Bandwidth$/$$$Number%03d$" startNumber="0" duration="4000" timescale="1000"/>`),
		"video 800: v.mp4 800000/$000 800000/$001 800000/$002",
	},
	"a duration that divides exactly": {videoOf("P0Y0M0DT0H0M0.3S", `<SegmentTemplate media="$Number$" duration="1" timescale="10"/>`), "video 800: 1 2 3"},
	"endNumber":                       {videoOf("", `<SegmentTemplate media="$Number$" duration="1" startNumber="5" endNumber="6"/>`), "video 800: 5 6"},
	"a timeline with a gap":           {timelineOf("", `media="$Time$-$Number$"`, `<S t="10" d="2" r="1"/><S d="3"/><S t="20" d="1"/>`), "video 800: 10-1 12-2 14-3 20-4"},
	"repeats to the next entry":       {timelineOf("", `media="$Time$"`, `<S d="2" r="-1"/><S t="5" d="9"/>`), "video 800: 0 2 4 5"},
	"repeats to the period's end": {
		timelineOf("PT6S", `media="$Time$" timescale="10" presentationTimeOffset="100"`, `<S t="100" d="20" r="-1"/>`), "video 800: 100 120 140",
	},
	"a clip of a longer timeline": {
		timelineOf("PT12S", `media="$Time$-$Number$" presentationTimeOffset="9"`, `<S t="0" d="4" r="3"/><S d="4" r="9"/>`), "video 800: 8-3 12-4 16-5 20-6",
	},
	"a clip of a longer list": {
		videoOf("PT4S", `<SegmentList presentationTimeOffset="4"><SegmentTimeline><S d="4" r="2"/></SegmentTimeline>
			<SegmentURL media="a"/><SegmentURL media="b"/><SegmentURL media="c"/></SegmentList>`), "video 800: b",
	},
	"a first segment that starts before the period": {
		videoOf("PT12S", `<SegmentTemplate media="$Number$" duration="4" startNumber="3" presentationTimeOffset="11" eptDelta="-3"/>`), "video 800: 3 4 5 6",
	},
	"periods that swap their ids": {
		mpdOf("", `<Period duration="PT1S"><SegmentTemplate media="a$Bandwidth$"/>
			<AdaptationSet><Representation id="1" bandwidth="800000"/><Representation id="2" bandwidth="3000000"/></AdaptationSet></Period>
			<Period duration="PT1S"><SegmentTemplate media="b$Bandwidth$"/>
			<AdaptationSet><Representation id="1" bandwidth="2950000"/><Representation id="2" bandwidth="1500000"/></AdaptationSet></Period>`),
		"video 800: a800000\nvideo 3000: a3000000 b2950000\nvideo 1500: b1500000",
	},
	"a colon in a name":         {playlistOf("#EXTINF:4,", "2026-03-04T20:15:00.ts"), "video 0: 2026-03-04T20:15:00.ts"},
	"spaces between attributes": {"#EXTM3U\n#EXT-X-STREAM-INF:CODECS=\"avc1.1, mp4a.40.2\" , BANDWIDTH = 800000.0\nv.m3u8", "video 800: v.m3u8"},
	"a list": {
		videoOf("", `<SegmentList><Initialization sourceURL="i.mp4"/><SegmentURL media="1.m4s"/><SegmentURL media="2.m4s" index="2.sidx"/></SegmentList>`),
		"video 800: i.mp4 1.m4s 2.m4s 2.sidx",
	},
	"one file": {videoOf("", `<BaseURL> v.mp4 </BaseURL><SegmentBase indexRange="10-20"><Initialization range="0-9"/></SegmentBase>`), "video 800: v.mp4"},
	"inheritance, and the BaseURL that is ours": {
		mpdOf("PT4S", `<BaseURL>https://cdn.test/</BaseURL><BaseURL>media/</BaseURL><Period><SegmentTemplate duration="2" media="$Number$.m4s"/>
			<AdaptationSet contentType="audio" lang="de"><BaseURL>de/</BaseURL><SegmentTemplate initialization="data:audio/mp4;base64,AAAA"/>
			<Representation id="a" bandwidth="96000"><SegmentTemplate startNumber="7"/></Representation></AdaptationSet></Period>`),
		"audio de 96: media/de/7.m4s media/de/8.m4s",
	},
	"periods": {
		mpdOf("PT10S", `<Period><SegmentTemplate duration="2" media="a$Number$"/><AdaptationSet><Representation id="v" bandwidth="1000"/></AdaptationSet></Period>
			<Period start="PT4S" duration="PT2S"><SegmentTemplate duration="2" media="b$Number$"/><AdaptationSet><Representation id="ad" bandwidth="1000"/></AdaptationSet></Period>
			<Period><SegmentTemplate duration="2" media="c$Number$"/><AdaptationSet><Representation id="v" bandwidth="1100"/></AdaptationSet>
			<AdaptationSet mimeType="text/vtt" lang="en"><Representation id="s"><BaseURL>en.vtt</BaseURL><SegmentBase/></Representation></AdaptationSet></Period>`),
		"video 1: a1 a2 b1 c1 c2\nsubtitle en 0: en.vtt",
	},
}

func TestParse(t *testing.T) {
	for name, c := range readable {
		t.Run(name, func(t *testing.T) {
			if got := outline(t, c.text); got != c.want {
				t.Errorf("got:\n%s\nwant:\n%s", got, c.want)
			}
		})
	}
}

func TestManifestsAsEditorsSaveThem(t *testing.T) {
	for _, c := range readable {
		utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(c.text)
		for _, text := range []string{"\ufeff" + c.text, utf16, "\n" + strings.ReplaceAll(c.text, "\n", " \r\n"), strings.ReplaceAll(c.text, "\n", "\r")} {
			if got := outline(t, text); got != c.want {
				t.Errorf("%q gave %s", text, got)
			}
		}
	}
	latin, _ := charmap.ISO8859_1.NewEncoder().String(strings.Replace(videoOf("", "<BaseURL>é.mp4</BaseURL>"), "?>", ` encoding="ISO-8859-1"?>`, 1))
	if got := outline(t, latin); got != "video 800: é.mp4" {
		t.Errorf("a declared code page gave %s", got)
	}
}

var refused = map[string]string{
	"":                            "empty",
	"title_id,path":               "not a manifest",
	"<html></html>":               `root element is "html"`,
	"#EXTINF:4,\n1.ts":            "#EXTM3U must come first",
	"#EXTM3U\n#EXTINF:4,\n1.ts\n": "live",
	"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\n":                      "not followed by a URI",
	"#EXTM3U\n#EXT-X-STREAM-INF:CODECS=\"a\"\nv":                    "line 3: BANDWIDTH",
	playlistOf("1.ts"):                                              "line 2: a segment has no EXTINF",
	playlistOf("#EXTINF:4,", "caf\xe9.ts"):                          "not UTF-8",
	playlistOf("#EXTINF:4,", "{$x}.ts"):                             `variable "x"`,
	playlistOf("#EXTINF:4,", "#EXT-X-BYTERANGE:10", "a.ts"):         "no offset",
	`<MPD type="dynamic"/>`:                                         "live",
	mpdOf("PT1S", "<Period>"):                                       "XML syntax error on line 1",
	mpdOf("1 hour", ""):                                             "not a duration",
	videoOf("", ""):                                                 "names no file",
	videoOf("", `<SegmentTemplate media="$Number$" duration="2"/>`): "number of segments is unknown",
	videoOf("", `<SegmentTemplate media="$Number$" duration="x"/>`): `"x" is not a valid whole number`,
	videoOf("", `<SegmentTemplate media="$Number%0999999d$"/>`):     "not supported",
	timelineOf("", `media="$Time$"`, `<S d="0" r="-1"/>`):           "duration is missing or 0",

	timelineOf("", `media="$Time$"`, `<S d="1" r="9223372036854775807"/>`):                                                 "more than 1000000 segments",
	videoOf("PT9999H", `<SegmentTemplate media="$Number$" duration="1" timescale="90000"/>`):                               "more than 1000000 segments",
	mpdOf("", strings.Repeat("<a>", 100)):                                                                                  "nested more than 64",
	playlistOf(`#EXT-X-DEFINE:NAME="x",VALUE="`+strings.Repeat("x", 2000)+`"`, "#EXTINF:1,", strings.Repeat("{$x}", 2000)): "longer than 1 MiB",
}

func TestRefusalsNameTheCause(t *testing.T) {
	for text, want := range refused {
		if _, err := parseText(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.200q: got %v, want %q", text, err, want)
		}
	}
}

// FuzzParse checks what the rest of an import relies on: a document has a
// stream, and no path that it yields leaves the root. Run it with
// go test ./internal/ingest/manifest -run '^$' -fuzz FuzzParse -fuzztime 30s
func FuzzParse(f *testing.F) {
	for _, c := range readable {
		f.Add(c.text)
	}
	for text := range refused {
		f.Add(text[:min(len(text), 1000)])
	}
	f.Fuzz(func(t *testing.T, text string) {
		s := testSource()
		p := &parser{inOrigin: s.contains, budget: budget{references: maxReferences - 1000}} // keeps each run short
		doc, err := p.parse([]byte(text), s.urlOf("/t/manifest"), nil)
		if err != nil {
			return
		}
		if len(doc.streams) == 0 {
			t.Fatal("a document has no stream")
		}
		for _, stream := range doc.streams {
			for _, ref := range stream.refs {
				path, _ := s.pathOf(ref.url)
				if ref.end < 0 || path != "" && (path[0] != '/' || strings.Contains(path+"/", "/../")) {
					t.Fatalf("%v gives the path %q, up to byte %d", ref.url, path, ref.end)
				}
			}
		}
	})
}
