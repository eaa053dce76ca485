package purge

import (
	"testing"
	"time"
)

func TestNormalize(t *testing.T) {
	got, err := Directive{Target: Target{Prefix: "t1"}, Reason: " Takedown"}.Normalize()
	if err != nil || got.Prefix != "/t1/" || got.Reason != Takedown {
		t.Errorf("got %+v, %v", got, err)
	}
	for name, d := range map[string]Directive{
		"no target":   {Reason: Abuse},
		"two targets": {Target: Target{TitleID: "t1", Path: "/a"}, Reason: Abuse},
		"everything":  {Target: Target{Prefix: "/"}, Reason: Abuse},
		"escape":      {Target: Target{Path: "/../a"}, Reason: Abuse},
		"NUL":         {Target: Target{TitleID: "t\x00"}, Reason: Abuse},
		"before time": {Target: Target{TitleID: "t1"}, Reason: Abuse, ExpiresAt: time.Date(-1, 12, 31, 23, 0, 0, 0, time.UTC)},
		"no reason":   {Target: Target{TitleID: "t1"}},
	} {
		if _, err := d.Normalize(); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}

func TestAnExpiryAtTheEndOfTimeMeansNever(t *testing.T) {
	end := time.Date(9999, 12, 31, 23, 59, 59, 0, time.FixedZone("New York", -5*3600))
	got, err := Directive{Target: Target{TitleID: "t1"}, Reason: Abuse, ExpiresAt: end}.Normalize()
	if err != nil || !got.ExpiresAt.IsZero() {
		t.Errorf("got %v, %v", got.ExpiresAt, err)
	}
}

func TestBlocking(t *testing.T) {
	now := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	list := NewList([]Directive{
		{ID: "prefix", Seq: 1, Target: Target{Prefix: "/t1/"}, Reason: Takedown},
		{ID: "path", Seq: 2, Target: Target{Path: "/t2/a"}, Reason: Abuse},
		{ID: "title", Seq: 3, Target: Target{TitleID: "t3"}, Reason: Takedown, Files: []File{{Path: "/x/a"}}, FileCount: 1},
		{ID: "reencode", Seq: 4, Target: Target{TitleID: "t4"}, Reason: Reencode, Files: []File{{Path: "/t4/a", Tag: "old"}}, FileCount: 1},
		{ID: "unaccepted", Target: Target{TitleID: "t5"}, Reason: Reencode},
		{ID: "incomplete", Seq: 5, Target: Target{TitleID: "t6"}, Reason: Reencode, FileCount: 9000},
		{ID: "expired", Seq: 6, Target: Target{TitleID: "t7"}, Reason: Takedown, ExpiresAt: now},
		{ID: "revoked", Seq: 7, Target: Target{TitleID: "t8"}, Reason: Takedown, Revoked: true},
	})
	for object, want := range map[Object]string{
		{Path: "/t1/v/a"}:                          "prefix",
		{Path: "/t10/v/a"}:                         "",
		{Path: "/t2/a"}:                            "path",
		{Path: "/t2/ab"}:                           "",
		{Path: "/y/a", TitleID: "t3"}:              "title",
		{Path: "/x/a"}:                             "title",
		{Path: "/t4/a", TitleID: "t4", Tag: "old"}: "reencode",
		{Path: "/t4/a"}:                            "reencode",
		{Path: "/t4/a", TitleID: "t4", Tag: "new"}: "",
		{Path: "/t4/b", TitleID: "t4", Tag: "new"}: "",
		{Path: "/t5/a", TitleID: "t5", Tag: "new"}: "unaccepted",
		{Path: "/t6/a", TitleID: "t6", Tag: "new"}: "incomplete",
		{Path: "/t7/a", TitleID: "t7"}:             "",
		{Path: "/t8/a", TitleID: "t8"}:             "",
	} {
		got := ""
		if d := list.Blocking(object, now); d != nil {
			got = d.ID
		}
		if got != want {
			t.Errorf("%+v is blocked by %q, want %q", object, got, want)
		}
	}
}
