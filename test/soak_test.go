package test

import (
	"bytes"
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

const (
	soakTitles     = 8
	soakPurged     = 3 // at a time; the oldest purge is then revoked
	faultsPerRound = 10
)

var soakAppliances = []string{"a", "b"}

// soak plays rounds of overlapping faults. Each round takes a title down and makes a new plan.
type soak struct {
	*rig
	random   *rand.Rand
	stack    *localStack
	postgres *harness.Proxy
	restore  func()
	injected map[string]int
	purged   []string // titles, oldest purge first

	promiseLock sync.Mutex
	// promised holds the titles whose purge every appliance has acknowledged. It
	// outlives a restore of the acknowledgements.
	promised map[string]bool
}

// ADVISOR_TEST_FAULTS sets the number of faults, and ADVISOR_TEST_SEED their order.
func TestSoak(t *testing.T) {
	t.Parallel()
	seed, _ := strconv.ParseUint(os.Getenv("ADVISOR_TEST_SEED"), 10, 64)
	faults, _ := strconv.Atoi(cmp.Or(os.Getenv("ADVISOR_TEST_FAULTS"), "30"))
	dir := t.TempDir()
	s := &soak{random: rand.New(rand.NewPCG(seed, 0)), injected: map[string]int{}, promised: map[string]bool{}}
	s.stack = startStack(t, dir, stackCommand(t, dir))
	site := s.stack.site()
	s.postgres = harness.NewProxy(t, site.DatabaseURL)
	site.DatabaseURL = s.postgres.URL
	s.rig = newRig(t, site, soakTitles, soakTitles, soakAppliances...)
	s.startServe()
	for _, appliance := range soakAppliances {
		s.startFiller(appliance, "--misses", "all")
	}
	s.restore = s.backUp()
	s.view()
	for round := range faults / faultsPerRound {
		s.round(round)
		if t.Failed() {
			return
		}
		t.Logf("%d faults of seed %d: %v", (round+1)*faultsPerRound, seed, s.injected)
	}
}

func (s *soak) round(round int) {
	if len(s.purged) == soakPurged {
		s.promise(s.purged[0], false)
		s.purged = s.purged[1:]
	}
	s.revokeOthers()
	if s.random.IntN(3) == 0 {
		s.restore = s.backUp()
	}
	title := fmt.Sprint("t", round%soakTitles+1)
	s.purged = append(s.purged, title)
	if round%2 == 0 {
		s.Advisor(takedown(title)...)
	} else {
		s.publishPurge(`{"title_id":%q,"reason":"takedown"}`, title)
	}

	// A purge is kept in the database, the topic and each store. A round may destroy
	// any two of those once it is acknowledged, or hit it with outages before that.
	faults := s.outages()
	if round%3 > 0 {
		s.awaitPurges()
		losses := s.losses()
		spared := s.random.IntN(len(losses))
		faults = append(faults, slices.Delete(losses, spared, spared+1)...)
	}
	for range faultsPerRound {
		f := faults[s.random.IntN(len(faults))]
		s.injected[f.name]++
		f.inject()
		time.Sleep(time.Duration(s.random.IntN(100)) * time.Millisecond)
	}

	s.serve.Signal(syscall.SIGCONT)
	s.stack.Signal(syscall.SIGCONT)
	s.postgres.Restore()
	for _, filler := range s.fillers {
		filler.Signal(syscall.SIGCONT)
	}
	// An advisor that starts without Postgres exits, and its service manager starts it again.
	testenv.Eventually(s.t, "the advisor to run", func() bool {
		if !s.serve.Running() {
			s.serve.Restart()
		}
		status, _ := harness.Get(s.AdvisorURL + "/healthz")
		return status == http.StatusOK
	})
	s.awaitPurges()
	s.revokeOthers()
	wanted := []string{fmt.Sprint("t", (round+1)%soakTitles+1), fmt.Sprint("t", (round+2)%soakTitles+1)}
	s.Advisor(append(s.watched(wanted...), "--replicas", "2")...)
	testenv.EventuallyNil(s.t, func() error {
		s.revokeOthers()
		return s.settled(wanted)
	})
}

type fault struct {
	name   string
	inject func()
}

func (s *soak) anyAppliance() string { return soakAppliances[s.random.IntN(len(soakAppliances))] }

func (s *soak) outages() []fault {
	return []fault{
		{"filler killed", func() { s.fillers[s.anyAppliance()].Restart() }},
		{"filler frozen", func() { s.fillers[s.anyAppliance()].Signal(syscall.SIGSTOP) }},
		{"advisor killed", func() { s.serve.Restart() }},
		{"advisor frozen", func() { s.serve.Signal(syscall.SIGSTOP) }},
		{"Postgres cut off", s.postgres.Cut},
		// The broker is part of the stack's own process, and Postgres is not.
		{"Kafka frozen", func() { s.stack.Signal(syscall.SIGSTOP) }},
	}
}

func (s *soak) losses() []fault {
	return []fault{
		{"database restored", func() { s.restore() }},
		{"store wiped", func() { s.wipe(s.anyAppliance()) }},
		{"topics deleted", s.deleteTopics},
	}
}

// deleteTopics passes over a topic that has not been made again since the last time.
func (s *soak) deleteTopics() {
	s.stack.Signal(syscall.SIGCONT)
	events := s.Bus()
	request := kmsg.NewPtrDeleteTopicsRequest()
	request.TopicNames = []string{events.PurgeTopic(), events.StatusTopic(), events.FillTopic(rigPoP)}
	for _, topic := range request.TopicNames {
		request.Topics = append(request.Topics, kmsg.DeleteTopicsRequestTopic{Topic: &topic})
	}
	admin := s.kafkaAdmin()
	defer admin.Close()
	if _, err := request.RequestWith(s.t.Context(), admin); err != nil {
		s.t.Fatal(err)
	}
}

// revokeOthers lifts the purges that are over. A restore can bring one back, if
// the topic has lost its revocation too.
func (s *soak) revokeOthers() {
	over := harness.Column[string](s.Site, `SELECT purge_id FROM purges_in_force(now()) WHERE title_id <> ALL($1)`, append([]string{}, s.purged...))
	for _, id := range over {
		s.Advisor("purge", "revoke", id)
	}
}

// awaitPurges waits until each purged title is on record, acknowledged by all, and in the topic.
func (s *soak) awaitPurges() {
	s.await("every purge to be acknowledged", `
		count(DISTINCT (title_id, appliance_id)) = $2 AND NOT EXISTS (SELECT FROM outbox)
		FROM purges_in_force(now()) JOIN purge_ack USING (purge_id) WHERE title_id = ANY($1) AND acknowledged_at IS NOT NULL`,
		s.purged, len(s.purged)*len(soakAppliances))
	for _, title := range s.purged {
		s.promise(title, true)
	}
}

// settled returns nil once nothing is outstanding, the plan is held, and what is purged is gone from the disks.
func (s *soak) settled(wanted []string) error {
	if open := s.count(`pop_fill_queue WHERE status IN ('pending', 'in_progress', 'failed')`); open > 0 {
		return fmt.Errorf("%d fills are open", open)
	}
	for _, appliance := range soakAppliances {
		for _, title := range wanted {
			if !slices.Contains(s.held(appliance), title) || len(s.stored(appliance, s.files(title))) < rigFiles {
				return fmt.Errorf("%s does not hold %s", appliance, title)
			}
		}
		for _, title := range s.purged {
			if len(s.stored(appliance, s.files(title))) > 0 {
				return fmt.Errorf("%s still stores %s", appliance, title)
			}
			if err := s.answers(appliance, title, http.StatusGone); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *soak) promise(title string, promised bool) {
	s.promiseLock.Lock()
	defer s.promiseLock.Unlock()
	s.promised[title] = promised
}

func (s *soak) isPromised(title string) bool {
	s.promiseLock.Lock()
	defer s.promiseLock.Unlock()
	return s.promised[title]
}

// view has a viewer ask each appliance for random files until the test ends.
func (s *soak) view() {
	for appliance, filler := range s.fillers {
		var viewer sync.WaitGroup
		s.t.Cleanup(viewer.Wait)
		viewer.Go(func() {
			statuses := map[int]int{}
			for ; s.t.Context().Err() == nil; time.Sleep(20 * time.Millisecond) {
				title := fmt.Sprint("t", rand.N(soakTitles)+1)
				f := s.files(title)[rand.N(rigFiles)]
				promisedBefore := s.isPromised(title)
				status, body := harness.Get(filler.URL + f.Path)
				statuses[status]++
				if status == http.StatusOK && promisedBefore && s.isPromised(title) {
					s.t.Errorf("%s served %s after acknowledging its purge", appliance, f.Path)
				}
				if status == http.StatusOK && !bytes.Equal(body, f.Content) {
					s.t.Errorf("%s served the wrong bytes for %s", appliance, f.Path)
				}
			}
			s.t.Logf("the answers of %s, by status: %v", appliance, statuses)
		})
	}
}
