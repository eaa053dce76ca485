package event

import (
	"encoding/json"
	"os"
	"reflect"
	"regexp"
	"testing"
	"time"
)

// The page's examples are the format's golden files: each must decode, and
// encode again to the same JSON.
func TestDocumentedEventsRoundTrip(t *testing.T) {
	page, err := os.ReadFile("../../../docs/events.md")
	if err != nil {
		t.Fatal(err)
	}
	decoders := []func([]byte) (any, error){
		func(b []byte) (any, error) { return DecodeFill(b) },
		func(b []byte) (any, error) {
			d, err := DecodePurge(b, 0, 0, time.Time{})
			return Purge{Version, d}, err
		},
		func(b []byte) (any, error) { return DecodeStatus(b) },
	}
	examples := regexp.MustCompile("(?s)```json\n(.*?)```").FindAllSubmatch(page, -1)
	if len(examples) != len(decoders) {
		t.Fatalf("the page has %d examples, want %d", len(examples), len(decoders))
	}
	for i, example := range examples {
		decoded, err := decoders[i](example[1])
		encoded, _ := json.Marshal(decoded)
		var got, want any
		if err != nil || json.Unmarshal(encoded, &got) != nil || json.Unmarshal(example[1], &want) != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s became %s, %v", example[1], encoded, err)
		}
	}
}

func TestAPurgeTypedByHandIsNamedByItsPlace(t *testing.T) {
	id := func(offset int64) string {
		d, err := DecodePurge([]byte(`{"title_id":"t1","reason":"takedown","seq":9,"file_count":3}`), 0, offset, time.Unix(1, 0))
		if err != nil || d.Seq != 0 || d.FileCount != 0 {
			t.Fatalf("got %+v, %v", d, err)
		}
		return d.ID
	}
	if first, again, next := id(7), id(7), id(8); first != again || first == next {
		t.Errorf("got the ids %s, %s and %s", first, again, next)
	}
}

func TestMalformedEventsAreRefused(t *testing.T) {
	for _, payload := range []string{
		``, `null`, `[]`, `{"title_id":1}`,
		`{"version":3,"title_id":"t1","reason":"takedown","appliance_id":"a","revision":1,"seq":1,"at":"2026-01-01T00:00:00Z"}`,
		`{"id":"p","title_id":"t1","reason":"takedown","revoked":true}`,
		`{"appliance_id":"a","seq":1,"at":"2026-01-01T00:00:00Z","renditions":[{"state":"gone"}]}`,
		`{"appliance_id":"a","seq":1,"at":"2026-01-01T00:00:00Z","demand":[{"miss_bytes":{"not_filled":-1}}]}`,
	} {
		_, fillErr := DecodeFill([]byte(payload))
		_, purgeErr := DecodePurge([]byte(payload), 0, 0, time.Time{})
		_, statusErr := DecodeStatus([]byte(payload))
		if fillErr == nil || purgeErr == nil || statusErr == nil {
			t.Errorf("%s: got %v, %v, %v", payload, fillErr, purgeErr, statusErr)
		}
	}
}
