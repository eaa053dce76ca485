package cacheclient

import (
	"net/http"
	"strings"
	"testing"
)

func TestReadStatus(t *testing.T) {
	for line, want := range map[string]Status{
		"X-Cache-Status: HIT": Hit, "X-Cache-Status: EXPIRED": Expired, "X-Cache-Status: STALE": Stale, "X-Cache-Status: BYPASS": Bypassed,
		"X-Cache: HIT, MISS": Miss, "X-Cache: MISS, HIT": Hit, "X-Cache: TCP_MEM_HIT from a": Hit, "X-Cache: MISS from hit.example": Miss,
		"X-Varnish: 5 3": Hit, "X-Varnish: 5": Miss,
		"Cache-Status: far; hit, near; fwd=uri-miss": Miss, "Cache-Status: near; hit; ttl=5": Hit, "Cache-Status: near; fwd=stale": Expired,
	} {
		name, value, _ := strings.Cut(line, ": ")
		if got, err := ReadStatus(http.Header{name: {value}}, ""); got != want {
			t.Errorf("%s: got %q, %v", line, got, err)
		}
	}
}
