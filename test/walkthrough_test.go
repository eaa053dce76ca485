package test

import (
	"fmt"
	"math"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/caches"
	"cacheadvisor/internal/testenv/harness"
)

// machine stands in for the Debian machine of docs/walk-through.md. The page's commands
// run in bash as they are written, with the system's folders and ports moved. The test
// simulates only apt and systemctl, which .ci/check-deployment runs for real.
type machine struct {
	t        *testing.T
	root     string
	env      []string
	moves    *strings.Replacer // replaces the page's folders and ports with the test's
	sections []string          // the page's sections, indexed by their numbers

	advisorURL, cacheAddress, fillerAddress string

	services map[string]*harness.Process
	nginx    *caches.Cache
}

func newMachine(t *testing.T, originURL string) *machine {
	site := harness.New(t)
	m := &machine{
		t: t, root: t.TempDir(), services: map[string]*harness.Process{},
		advisorURL: site.AdvisorURL, cacheAddress: testenv.FreeAddress(t), fillerAddress: testenv.FreeAddress(t),
	}
	m.moves = strings.NewReplacer("/etc/", m.root+"/etc/", "/var/", m.root+"/var/", "/usr/share/cacheadvisor/", caches.Shipped("")+"/",
		"127.0.0.1:8080", m.cacheAddress, "listen 8080", "listen "+m.cacheAddress, "127.0.0.1:8471", m.fillerAddress)
	for _, folder := range []string{"etc/cacheadvisor", "etc/nginx/conf.d", "etc/logrotate.d", "var/log/nginx", "var/cache"} {
		os.MkdirAll(filepath.Join(m.root, folder), 0o755)
	}
	for _, program := range []string{"advisor", "filler"} {
		os.WriteFile(m.root+"/etc/cacheadvisor/"+program+".conf", nil, 0o644)
	}
	advisor := harness.Command(t, "advisor")
	m.env = advisor.Env
	m.env = append(m.env,
		"PATH="+filepath.Dir(advisor.Path)+":"+os.Getenv("PATH"),
		"ADVISOR_CONFIG="+m.root+"/etc/cacheadvisor/advisor.conf", "FILLER_CONFIG="+m.root+"/etc/cacheadvisor/filler.conf",
		"ADVISOR_KAFKA_TOPIC_PREFIX="+site.TopicPrefix, "ADVISOR_URL="+site.AdvisorURL,
		// These are the values that the page begins by asking for.
		"DATABASE_URL="+site.DatabaseURL, "KAFKA_BROKERS="+strings.Join(site.Brokers, ","), "ORIGIN="+originURL, "VIEWERS_HOST="+caches.Host)
	m.sections = regexp.MustCompile(`(?m)^## \d+\. `).Split(readText(t, "../docs/walk-through.md"), -1)
	return m
}

// follow runs the commands of a numbered section, and returns what they printed.
func (m *machine) follow(section int) (output string) {
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(m.sections[section], -1) {
		var script string
		for line := range strings.Lines(block[1]) {
			if !strings.HasPrefix(line, "sudo apt ") && !strings.HasPrefix(line, "sudo systemctl ") {
				script += line
				continue
			}
			output += m.shell(script)
			script = ""
			m.manageSystem(strings.Fields(line)[1:])
		}
		output += m.shell(script)
	}
	return output
}

func (m *machine) shell(script string) string {
	cmd := exec.Command("bash", "-euo", "pipefail", "-c", `sudo() { "$@"; }`+"\n"+m.moves.Replace(script))
	cmd.Dir = m.root
	cmd.Env = m.env
	return harness.Output(m.t, cmd)
}

// manageSystem simulates an apt or systemctl command.
func (m *machine) manageSystem(words []string) {
	command := strings.Join(words, " ")
	switch {
	case words[0] == "apt":
		// The programs are already built and on the PATH.
	case command == "systemctl enable --now advisor":
		m.startService("advisor", m.advisorURL, "advisor", "serve", "--no-schedule", "--no-hot-fill")
	case command == "systemctl enable --now filler-warm":
		m.startService("filler-warm", "http://"+m.fillerAddress, "filler", "warm")
	case strings.HasPrefix(command, "systemctl disable --now "):
		for _, name := range words[3:] {
			m.services[name].Stop()
		}
	case command == "systemctl reload nginx" && m.nginx == nil:
		m.nginx = caches.NginxOn(m.t, m.moves.Replace(readText(m.t, m.root+"/etc/nginx/conf.d/cacheadvisor.conf")), m.cacheAddress)
	case command == "systemctl reload nginx":
		m.nginx.Terminate()
	default:
		m.t.Fatalf("the test cannot simulate %q", command)
	}
}

func (m *machine) startService(name, url, program string, args ...string) {
	cmd := harness.Command(m.t, program, append(args, "--listen", strings.TrimPrefix(url, "http://"))...)
	cmd.Env = m.env
	service := harness.Start(m.t, cmd)
	service.URL = url
	service.Await("/readyz")
	m.services[name] = service
}

// film generates a title whose paths are laid out as a packager would write them.
func film(name string, size int) []harness.File {
	files := harness.Title(name, "a", 4, size)
	for i := range files {
		files[i].Path = fmt.Sprintf("/vod/%s/3000k/%d.ts", name, i)
	}
	return files
}

// pastLog returns the access log of a week in which 20 viewers watched all the files each evening.
func pastLog(files []harness.File) []byte {
	var log []byte
	for back := 7; back >= 1; back-- {
		evening := time.Now().UTC().Truncate(24*time.Hour).AddDate(0, 0, -back).Add(18 * time.Hour)
		for viewer := range 20 {
			for i, f := range files {
				at := evening.Add(time.Duration(viewer)*time.Minute + time.Duration(i)*time.Second)
				log = fmt.Appendf(log, "192.0.2.%d - - [%s] \"GET %s HTTP/1.1\" 200 %d \"-\" \"player\"\n",
					viewer, at.Format("02/Jan/2006:15:04:05 -0700"), f.Path, len(f.Content))
			}
		}
	}
	return log
}

func TestTheWalkThrough(t *testing.T) {
	t.Parallel()
	testenv.Tool(t, "curl")
	popular := slices.Concat(film("dune", 30_000), film("heat", 20_000))
	unknown := film("rare", 50_000)
	origin := harness.NewOrigin(t, slices.Concat(popular, unknown))
	m := newMachine(t, origin.URL)
	os.WriteFile(m.root+"/var/log/nginx/access.log", pastLog(popular), 0o644)

	if backtest := m.follow(1); !strings.Contains(strings.ToLower(backtest), "warmed") {
		t.Errorf("the backtest has no row for warming:\n%s", backtest)
	}
	m.follow(2)
	m.follow(3)
	m.follow(4)
	m.services["filler-warm"].Until("both titles to be warmed", func() bool {
		return strings.Count(m.shell("advisor queue --all"), "completed") == 2
	})
	if status := m.shell("advisor status --json"); regexp.MustCompile(`"problem": *"[^"]`).MatchString(status) {
		t.Errorf("there is a problem:\n%s", status)
	}

	// The real hit rate is what nginx tells the viewers.
	var hitBytes, allBytes int
	for i, f := range slices.Concat(popular, unknown, popular[:3], unknown[:1]) {
		status, hit := viewThrough(t, m.nginx.URL, f)
		if status != http.StatusOK || i < len(popular) && !hit {
			t.Errorf("%s: got %d, hit %v", f.Path, status, hit)
		}
		allBytes += len(f.Content)
		if hit {
			hitBytes += len(f.Content)
		}
	}
	if takedown := m.follow(5); !strings.Contains(takedown, "410 Gone") {
		t.Errorf("after the takedown:\n%s", takedown)
	}

	want := 100 * float64(hitBytes) / float64(allBytes)
	testenv.EventuallyNil(t, func() error {
		_, page := harness.Get(m.advisorURL + "/")
		shown := regexp.MustCompile(`([\d.]+)\s*% hits`).FindSubmatch(page)
		if shown == nil {
			return fmt.Errorf("the console shows no hit rate, and nginx's is %.1f%%", want)
		}
		if got, _ := strconv.ParseFloat(string(shown[1]), 64); math.Abs(got-want) > 1 {
			return fmt.Errorf("the console shows %s, and nginx's hit rate is %.1f%%", shown[0], want)
		}
		t.Logf("the console shows %s, and nginx's hit rate is %.1f%%", shown[0], want)
		return nil
	})
	m.follow(7)
}
