package retry

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestBackoffDoublesWithJitterUpToItsLimit(t *testing.T) {
	b := Backoff{Min: time.Second, Max: time.Minute}
	for failures := range 100 {
		step := min(time.Minute, time.Second<<min(failures, 6))
		if delay := b.Next(); delay < step/2 || delay > step {
			t.Fatalf("after %d failures the delay is %v, want half to all of %v", failures, delay, step)
		}
	}
	if b.Reset(); b.Next() > time.Second {
		t.Error("Reset did not go back to the shortest delay")
	}
}

func TestEveryRetriesSoonerThanItRepeats(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 90*time.Minute)
		defer cancel()
		calls := 0
		Every(ctx, time.Hour, nil, "test", func() error {
			calls++
			if calls < 3 {
				return errors.New("not yet")
			}
			return nil
		})
		if calls != 4 {
			t.Errorf("got %d calls, want two failures, a success, and one an hour later", calls)
		}
	})
}
