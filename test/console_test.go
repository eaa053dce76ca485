package test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// browser is a tab of headless Chromium that can reach nothing but loopback.
type browser struct {
	ctx context.Context
	t   *testing.T
}

func openBrowser(t *testing.T) browser {
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(testenv.Tool(t, "chromium")), chromedp.DisableGPU,
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.*"), chromedp.WSURLReadTimeout(testenv.Patience))
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	// A script error, or an outside request that the content policy stopped, shows here.
	messages, drained := chromedp.Console(ctx), make(chan struct{})
	go func() {
		defer close(drained)
		for m, err := range messages {
			if err == nil && (m.IsException() || m.Source == "security") {
				t.Errorf("the browser says: %s", m)
			}
		}
	}()
	t.Cleanup(func() {
		cancel()
		<-drained
	})
	return browser{ctx, t}
}

func (b browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

// follow does what leads to another page, and waits for that page.
func (b browser) follow(step chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if _, err := chromedp.RunResponse(b.ctx, step); err != nil {
		b.t.Fatal(err)
	}
}

// sees waits until an element's text matches a pattern, with no reload but the page's own.
func (b browser) sees(selector, pattern string) {
	b.t.Helper()
	testenv.EventuallyNil(b.t, func() error {
		text, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](fmt.Sprintf(`document.querySelector(%q).innerText`, selector)))
		if text = strings.Join(strings.Fields(text), " "); err == nil && !regexp.MustCompile(pattern).MatchString(text) {
			err = fmt.Errorf("%s reads %q, want %s", selector, text, pattern)
		}
		return err
	})
}

// lostCells lists the cells that a reader would have to scroll sideways for, or whose
// label on a phone is not their column's heading.
const lostCells = `[...document.querySelectorAll(".scroll td")]
	.filter(cell => cell.getBoundingClientRect().right > innerWidth ||
		cell.dataset.label !== cell.closest("table").tHead.rows[0].cells[cell.cellIndex].textContent.trim())
	.map(cell => cell.outerHTML).join()`

// fits checks that the page needs no sideways scrolling, wide and light or narrow
// and dark. It saves both pictures if ADVISOR_SCREENSHOTS names a folder.
func (b browser) fits(name string) {
	b.t.Helper()
	for _, screen := range []struct {
		width  int64
		scheme string
	}{{375, "dark"}, {1280, "light"}} {
		b.do(chromedp.EmulateViewport(screen.width, 500))
		_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
			Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: screen.scheme}},
		})
		width, widthErr := chromedp.Run(b.ctx, chromedp.Evaluate[int64](`document.documentElement.scrollWidth`))
		if err != nil || widthErr != nil || width > screen.width {
			b.t.Errorf("%s is %d wide on a screen of %d (%v, %v)", name, width, screen.width, err, widthErr)
		}
		if lost, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](lostCells)); err != nil || lost != "" {
			b.t.Errorf("%s loses cells on a screen of %d: %.300s (%v)", name, screen.width, lost, err)
		}
		if dir := os.Getenv("ADVISOR_SCREENSHOTS"); dir != "" {
			picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
			if err != nil || os.WriteFile(filepath.Join(dir, fmt.Sprintf("%s-%d.png", name, screen.width)), picture, 0o600) != nil {
				b.t.Errorf("cannot save a picture of %s (%v)", name, err)
			}
		}
	}
}

func TestTheConsoleAnswersTheMorningsQuestions(t *testing.T) {
	t.Parallel()
	b, dir := openBrowser(t), t.TempDir()
	demo := startStack(t, dir, harness.Command(t, "advisor", "demo", "--dir", dir))
	demo.Until("the end of the story", func() bool { return strings.Contains(demo.Log(), "psql") })
	address := regexp.MustCompile(`http://127\.0\.0\.1:\d+`).FindString(demo.Log())
	premiere := regexp.MustCompile(`(\S+) opens tomorrow`).FindStringSubmatch(demo.Log())[1]

	b.do(chromedp.Navigate(address))
	b.sees("#worth", `bit/s`)
	b.sees("#fill", `Yes 3 PoPs done`)
	b.sees("#release", `Yes .* 3 of 3`)
	b.sees("#takedown", `Yes title \S+ acknowledged 4 of 4`)
	b.sees("#forecast", `\d% hits against \d+\.\d% forecast`)
	b.fits("fleet")

	b.follow(chromedp.Click(`#pops a[href="/pops/paris"]`))
	b.sees("#night", `done.*Comes with this plan.*paris-1 paris fit.*paris-2 paris fit`)
	b.fits("pop")
	b.follow(chromedp.Click(`header a[href="/releases"]`))
	b.do(chromedp.Click(`#releases summary`))
	b.sees("#releases", `ready 3 of 3 ready berlin madrid paris`)
	b.fits("releases")

	b.follow(chromedp.Click(`header a[href="/titles"]`))
	b.fits("titles")
	b.follow(chromedp.Click(`main table a`))
	b.do(chromedp.WaitVisible(`#daily svg`))
	b.sees("#places", `Why .*berlin`)
	b.fits("title")

	// A takedown by keyboard, as far as its preview.
	b.follow(chromedp.Click(`header a[href="/purges"]`))
	b.fits("purges")
	b.follow(chromedp.SendKeys(`input[name=title_id]`, premiere+kb.Enter))
	b.sees("main", `files in 1 title .* held by 3 of 4 appliances`)
	b.fits("preview")
	b.follow(chromedp.Click(`button.danger`))
	b.sees("#progress", `4 of 4 appliances acknowledged`)
	b.fits("purge")
	b.do(chromedp.Navigate(address + "/titles/" + premiere))
	b.sees("[role=status]", `^Purged: takedown`)
	b.fits("purged-title")
	b.follow(chromedp.Click(`header a[href="/audit"]`))
	b.sees("main", `local purge title `+premiere+` \(takedown\) done`)
	b.fits("audit")

	demo.awaitReady()
	demo.site().Advisor("run", "--pop", "paris", "--force")
	b.follow(chromedp.Click(`header a[href="/runs"]`))
	b.follow(chromedp.Click(`#runs a[href="/runs?pop=paris"]`))
	b.fits("runs")
	b.follow(chromedp.SendKeys(`input[name=reason]`, "a trial"+kb.Enter))
	b.sees("#runs", `rolled back 1 .*a trial`)
	demo.Stop()
}

func TestAnEmptyConsoleSaysWhatToDo(t *testing.T) {
	t.Parallel()
	b, site := openBrowser(t), harness.New(t)
	site.Serve("--token", "sesame")
	b.do(chromedp.Navigate(site.AdvisorURL))
	b.fits("sign-in")
	b.follow(chromedp.SendKeys(`input[name=token]`, "sesame"+kb.Enter))
	visit := func(path, name, advice string) {
		b.do(chromedp.Navigate(site.AdvisorURL + path))
		b.sees("main", advice)
		b.fits("empty-" + name)
	}
	visit("/", "fleet", "advisor import pops")
	visit("/titles", "titles", "advisor import catalog")
	visit("/releases", "releases", "advisor import releases")
	visit("/purges", "purges", "Nothing has been purged")
	visit("/purge-preview?reason=abuse&title_id=typo", "preview", "Check the spelling")
	visit("/runs", "runs", "advisor run")
	visit("/audit", "audit", "Nothing has been changed")
	visit("/pops/paris", "problem", "not found")

	site.Import("pops", "pop_id,timezone,capacity_bytes\nparis,Europe/Paris,1TB\n")
	site.Import("catalog", "title_id,name,size_bytes\nt1,A Film,1GB\n")
	visit("/pops/paris", "pop", "No plan yet.*never reported")
	visit("/titles/t1", "title", "No plan has considered it")
}
