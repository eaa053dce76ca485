package purge

import (
	"testing"
	"time"
)

func TestAFileOfUnknownTitleWaitsForTheListOfAPurgedTitle(t *testing.T) {
	now := time.Now()
	fromKafka := Directive{Target: Target{TitleID: "t1"}, Reason: Takedown}
	listed := fromKafka
	listed.Seq, listed.Files, listed.FileCount = 1, []File{{Path: "/t1/0.ts"}}, 1
	listLeftOut := listed
	listLeftOut.Files = nil
	expired := fromKafka
	expired.ExpiresAt = now

	for name, c := range map[string]struct {
		directive    Directive
		object       Object
		uncatalogued bool
		want         Decision
	}{
		"unknown title":         {fromKafka, Object{Path: "/x"}, false, CannotTell},
		"list not fetched yet":  {listLeftOut, Object{Path: "/x"}, false, CannotTell},
		"the purged title":      {fromKafka, Object{Path: "/x", TitleID: "t1"}, false, Block},
		"another title":         {fromKafka, Object{Path: "/x", TitleID: "t2"}, false, Allow},
		"outside the catalogue": {fromKafka, Object{Path: "/x"}, true, Allow},
		"on the list":           {listed, Object{Path: "/t1/0.ts"}, false, Block},
		"not on the list":       {listed, Object{Path: "/x"}, false, Allow},
		"the purge has expired": {expired, Object{Path: "/x"}, false, Allow},
	} {
		if got := NewList([]Directive{c.directive}).Decide(c.object, c.uncatalogued, now); got != c.want {
			t.Errorf("%s: got decision %d, want %d", name, got, c.want)
		}
	}
}
