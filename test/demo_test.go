package test

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"cacheadvisor/internal/testenv/harness"
)

// The demo checks its own claims, and fails if one is untrue.
func TestDemoTellsItsStoryOnOneScreenAndLeavesNothing(t *testing.T) {
	t.Parallel()
	elsewhere := t.TempDir()
	cmd := harness.Command(t, "advisor", "demo", "--once")
	cmd.Dir, cmd.Env = elsewhere, append(cmd.Env, "TMPDIR="+elsewhere)
	story := harness.Output(t, cmd)

	premiere := regexp.MustCompile(`(\S+) opens tomorrow`).FindStringSubmatch(story)
	if premiere == nil || strings.Count(story, premiere[1]) != 4 {
		t.Errorf("the release does not lead in each of the three PoPs:\n%s", story)
	}
	for _, want := range []string{"HITS TO EXPECT", "410 Gone", "psql postgres://", "your cache today", "S3-FIFO"} {
		if !strings.Contains(story, want) {
			t.Errorf("the story lacks %q:\n%s", want, story)
		}
	}
	if lines := strings.Count(story, "\n"); lines > 33 {
		t.Errorf("the story has %d lines", lines)
	}
	if left, _ := os.ReadDir(elsewhere); len(left) > 0 {
		t.Errorf("it left %v", left)
	}
}

func TestDemoStaysUpAndStartsAfreshInItsFolder(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	demo := startStack(t, dir, harness.Command(t, "advisor", "demo", "--dir", dir))
	serving := regexp.MustCompile(`Console: (\S+)`)
	for start := 1; start <= 2; start++ {
		demo.Until("the end of the story", func() bool { return strings.Count(demo.Log(), "psql") == start })
		demo.awaitReady()
		if status, _ := harness.Get(serving.FindAllStringSubmatch(demo.Log(), -1)[start-1][1] + "/readyz"); status != http.StatusOK {
			t.Errorf("/readyz answers %d", status)
		}
		site := demo.site()
		if purges := harness.Value[int](site, `SELECT count(*) FROM cache_purge_directive`); purges != 1 {
			t.Errorf("start %d has %d purges", start, purges)
		}
		demo.Stop()
		if start == 1 {
			demo.Restart()
		}
	}
}

func TestDemoSparesAStackThatIsNotItsOwn(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	data := filepath.Join(dir, "postgres", "data")
	if err := os.MkdirAll(data, 0o700); err != nil {
		t.Fatal(err)
	}
	result := harness.Run(t, harness.Command(t, "advisor", "demo", "--once", "--dir", dir))
	if result.ExitCode == 0 || !strings.Contains(result.Stderr, "choose another folder") || !exists(data) {
		t.Errorf("got %+v", result)
	}
}
