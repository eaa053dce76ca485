package test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"cacheadvisor/internal/testenv/harness"
)

const (
	killRounds = 50
	killRoom   = 3
	// killTitles leaves a choice after all the purges.
	killTitles = 4*killRoom + killRounds/purgeEvery
	purgeEvery = 3
)

// killer plays rounds in which a new plan, and sometimes a purge, meet kill -9.
type killer struct {
	*rig
	random *rand.Rand
	titles []string // those not purged
	purged []string
	// commandTime is how long the last command that was left alone took.
	commandTime time.Duration
}

func TestKillsAtRandomPointsLoseNothing(t *testing.T) {
	t.Parallel()
	seed, _ := strconv.ParseUint(os.Getenv("ADVISOR_TEST_SEED"), 10, 64)
	k := &killer{rig: newRig(t, harness.New(t), killTitles, killRoom), random: rand.New(rand.NewPCG(seed, 0))}
	for i := range killTitles {
		k.titles = append(k.titles, fmt.Sprint("t", i+1))
	}
	// A slow origin gives a kill the time to fall in the middle of a file.
	var requests atomic.Int64
	k.origin.Misbehave(func(w http.ResponseWriter, r *http.Request, content []byte) bool {
		if r.Header.Get("Range") != "" {
			return false
		}
		rest := sendHalf(w, content)
		time.Sleep(time.Duration(requests.Add(1)%4) * 3 * time.Millisecond)
		w.Write(rest)
		return true
	})
	k.startServe()
	k.startFiller(rigPoP, "--streams", "3")
	k.watch()
	rounds := killRounds
	if testing.Short() {
		rounds = killRounds / 3
	}
	for round := range rounds {
		t.Logf("round %d of seed %d", round, seed)
		k.round(round%purgeEvery == purgeEvery-1)
	}
	if got := k.count("plan"); got != rounds {
		t.Errorf("%d days have %d plans", rounds, got)
	}
}

func (k *killer) round(purge bool) {
	k.random.Shuffle(len(k.titles), func(i, j int) { k.titles[i], k.titles[j] = k.titles[j], k.titles[i] })
	wanted := slices.Clone(k.titles[:killRoom])
	missing := slices.DeleteFunc(slices.Clone(wanted), func(title string) bool { return slices.Contains(k.held(rigPoP), title) })
	filler := k.fillers[rigPoP]
	victims := [][]*harness.Process{{filler}, {filler}, {k.serve}, {filler, k.serve}}[k.random.IntN(4)]
	// The kill is timed by the fill's progress, so that it hits one on any machine.
	progress := k.origin.Requests("/") + int(k.random.Float64()*float64(len(missing)*rigFiles+1))

	k.command(k.watched(wanted...))
	filler.Until("the fill to get under way", func() bool { return k.origin.Requests("/") >= progress })
	if purge {
		k.command(takedown(wanted[0]))
		k.purged, k.titles, wanted = append(k.purged, wanted[0]), k.titles[1:], wanted[1:]
	}
	for range 1 + k.random.IntN(2) { // a second kill falls in the recovery from the first
		for _, victim := range victims {
			k.pause(20 * time.Millisecond)
			victim.Restart()
		}
	}

	k.settle(wanted...)
	for _, title := range k.purged {
		k.expect(title, http.StatusGone)
	}
	if purge {
		k.expectPurged(k.purged[len(k.purged)-1])
	}
}

// command runs an advisor command to its end, half the time after killing a first attempt.
func (k *killer) command(args []string) {
	if k.random.IntN(2) == 0 {
		doomed := harness.Start(k.t, k.Command("advisor", args...))
		k.pause(k.commandTime)
		doomed.Kill()
	}
	start := time.Now()
	k.Advisor(args...)
	k.commandTime = time.Since(start)
}

func (k *killer) pause(longest time.Duration) {
	time.Sleep(time.Duration(k.random.Float64() * float64(longest)))
}
