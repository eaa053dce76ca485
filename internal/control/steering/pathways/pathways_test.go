package pathways

import (
	"errors"
	"testing"
)

var twoServers = Steering{ServerURL: "/pathways/t1/m?among=a&x=1", Folder: "/t1/", Pathways: []Pathway{
	{ID: "a", Root: "http://a.invalid/~signature", Query: "for=paris"}, {ID: "cdn", Root: "https://cdn.invalid/vod"},
}}

func TestHLS(t *testing.T) {
	const playlist = "\ufeff#EXTM3U\r\n" + `#EXT-X-SESSION-KEY:METHOD=AES-128,URI="key"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="aac",NAME="English, UK",URI="/audio/en.m3u8?t={$token}"

#EXT-X-STREAM-INF:BANDWIDTH=800000,CODECS="avc1.4d401f,mp4a.40.2",AUDIO="aac",CLOSED-CAPTIONS=NONE,STABLE-VARIANT-ID="sd"
sd/index.m3u8
`
	const want = `#EXTM3U
#EXT-X-SESSION-KEY:METHOD=AES-128,URI="http://a.invalid/~signature/t1/key"
#EXT-X-CONTENT-STEERING:SERVER-URI="/pathways/t1/m?among=a&x=1",PATHWAY-ID="a"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="aac-a",NAME="English, UK",URI="http://a.invalid/~signature/audio/en.m3u8?t={$token}&for=paris",STABLE-RENDITION-ID="stream-0"
#EXT-X-STREAM-INF:BANDWIDTH=800000,CODECS="avc1.4d401f,mp4a.40.2",AUDIO="aac-a",CLOSED-CAPTIONS=NONE,STABLE-VARIANT-ID="sd",PATHWAY-ID="a"
http://a.invalid/~signature/t1/sd/index.m3u8?for=paris
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="aac-cdn",NAME="English, UK",URI="https://cdn.invalid/vod/audio/en.m3u8?t={$token}",STABLE-RENDITION-ID="stream-0"
#EXT-X-STREAM-INF:BANDWIDTH=800000,CODECS="avc1.4d401f,mp4a.40.2",AUDIO="aac-cdn",CLOSED-CAPTIONS=NONE,STABLE-VARIANT-ID="sd",PATHWAY-ID="cdn"
https://cdn.invalid/vod/t1/sd/index.m3u8
`
	if got, err := twoServers.HLS([]byte(playlist)); string(got) != want {
		t.Errorf("got %v\n%s", err, got)
	}
}

func TestDASH(t *testing.T) {
	const mpd = `<?xml version="1.0" encoding="ISO-8859-1"?><d:MPD xmlns:d="urn:mpeg:dash:schema:mpd:2011"><d:ProgramInformation/>` +
		`<d:BaseURL availabilityTimeOffset="2"> a&amp;b/ </d:BaseURL><d:Period><d:BaseURL>p/</d:BaseURL></d:Period></d:MPD>`
	const want = `<?xml version="1.0" encoding="ISO-8859-1"?><d:MPD xmlns:d="urn:mpeg:dash:schema:mpd:2011"><d:ProgramInformation/>` +
		`<d:BaseURL serviceLocation="a" availabilityTimeOffset="2">http://a.invalid/~signature/t1/a&amp;b/</d:BaseURL>
<d:BaseURL serviceLocation="cdn" availabilityTimeOffset="2">https://cdn.invalid/vod/t1/a&amp;b/</d:BaseURL>
<d:Period><d:BaseURL>p/</d:BaseURL></d:Period><d:ContentSteering defaultServiceLocation="a">/pathways/t1/m?among=a&amp;x=1</d:ContentSteering>
</d:MPD>`
	if got, err := twoServers.DASH([]byte(mpd)); string(got) != want {
		t.Errorf("got %v\n%s", err, got)
	}
}

func TestWhatCannotBeSteered(t *testing.T) {
	for _, manifest := range []string{
		"", "<html>", "</MPD>", "<MPD/>", "#EXTM3U\n#EXTINF:4,\n0.ts\n",
		"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nhttps://other.invalid/a.m3u8\n",
		"#EXTM3U\n#EXT-X-CONTENT-STEERING:SERVER-URI=\"/s\"\n#EXT-X-STREAM-INF:BANDWIDTH=1\na.m3u8\n",
		"<MPD><BaseURL>//other.invalid/</BaseURL><Period/></MPD>",
		"<MPD><Period/><ContentSteering>/s</ContentSteering></MPD>",
	} {
		_, hlsErr := twoServers.HLS([]byte(manifest))
		_, dashErr := twoServers.DASH([]byte(manifest))
		if !errors.Is(hlsErr, ErrNotSteerable) || !errors.Is(dashErr, ErrNotSteerable) {
			t.Errorf("%q: got %v and %v", manifest, hlsErr, dashErr)
		}
	}
}
