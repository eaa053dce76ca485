package demo

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"cacheadvisor/internal/shared/catalog"
)

func (t title) path(file int) string { return fmt.Sprintf("/%s/%d.m4s", t.id, file) }

// content returns a file's bytes, which are random but the same for the same path.
func content(path string) []byte {
	data := make([]byte, fileBytes)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(path))).Read(data) // never fails
	return data
}

func (w *world) writeOrigin(dir string) error {
	for _, t := range w.titles {
		err := os.MkdirAll(filepath.Join(dir, t.id), 0o755)
		for file := range filesPerTitle {
			err = errors.Join(err, os.WriteFile(filepath.Join(dir, t.path(file)), content(t.path(file)), 0o644))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// csv writes rows without quoting, since no generated value holds a comma.
type csv struct{ bytes.Buffer }

func (c *csv) row(cells ...any) {
	for i, cell := range cells {
		if i > 0 {
			c.WriteByte(',')
		}
		fmt.Fprint(c, cell)
	}
	c.WriteByte('\n')
}

// writeInputs writes the files that an operator would import. urls has each appliance's address.
func (w *world) writeInputs(dir string, urls map[string]string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	// The last three draw from one random source, so their order decides their content.
	return errors.Join(
		writeCSV(dir, "pops", writePoPs),
		writeCSV(dir, "appliances", func(c *csv) { writeAppliances(c, urls) }),
		writeCSV(dir, "catalog", w.writeCatalog),
		writeCSV(dir, "segments", w.writeSegments),
		writeCSV(dir, "releases", w.writeReleases),
		writeCSV(dir, "signals", w.writeSignals),
		writeCSV(dir, "views-daily", w.writeDailyViews),
		writeCSV(dir, "views-recent", w.writeRecentViews),
	)
}

func writeCSV(dir, name string, write func(*csv)) error {
	var c csv
	write(&c)
	return os.WriteFile(filepath.Join(dir, name+".csv"), c.Bytes(), 0o644)
}

func writePoPs(c *csv) {
	c.row("pop_id,timezone,capacity_bytes,fill_start,fill_end,latitude,longitude")
	for _, p := range pops {
		c.row(p.id, zone, titlesPerPoP*titleBytes, "02:00", "08:00", p.latitude, p.longitude)
	}
}

func writeAppliances(c *csv, urls map[string]string) {
	c.row("appliance_id,pop_id,capacity_bytes,url")
	for _, p := range pops {
		for _, id := range p.appliances {
			c.row(id, p.id, titlesPerPoP*titleBytes/len(p.appliances), urls[id])
		}
	}
}

func (w *world) writeCatalog(c *csv) {
	c.row("title_id,name,language,genre")
	for _, t := range w.titles {
		c.row(t.id, t.name, t.language, t.genre)
	}
}

func (w *world) writeSegments(c *csv) {
	c.row("title_id,path,size_bytes,sequence,sha256")
	for _, t := range w.titles {
		for file := range filesPerTitle {
			path := t.path(file)
			checksum := fmt.Sprintf("%x", sha256.Sum256(content(path)))
			c.row(t.id, path, fileBytes, file, checksum)
		}
	}
}

func (w *world) writeReleases(c *csv) {
	c.row("title_id,release_date")
	for _, t := range w.titles[backCatalog:] {
		c.row(t.id, t.release)
	}
}

// writeSignals writes searches for each release on the day before it, by a tenth of its
// opening day's viewers.
func (w *world) writeSignals(c *csv) {
	c.row("day,title_id,kind,value,pop_id")
	for _, t := range w.titles[backCatalog:] {
		for _, p := range pops {
			c.row(t.release-1, t.id, "search", w.poisson(t.meanViews(p, t.release)/10), p.id)
		}
	}
}

// writeDailyViews writes totals for all the time that writeRecentViews does not cover.
// That includes the rest of today, since a real night's run would come after it.
func (w *world) writeDailyViews(c *csv) {
	c.row("day,pop_id,title_id,views")
	today := w.tomorrow - 1
	var restOfToday float64
	for at := w.now; catalog.DayOf(at) == today; at = at.Add(time.Minute) {
		restOfToday += shareOfDay(at, time.Minute)
	}
	for day := w.tomorrow - historyDays; day <= today; day++ {
		share := 1.0
		switch day {
		case today - 1:
			continue
		case today:
			share = restOfToday
		}
		for _, p := range pops {
			for _, t := range w.titles {
				if views := w.poisson(share * t.meanViews(p, day)); views > 0 {
					c.row(day, p.id, t.id, views)
				}
			}
		}
	}
}

// writeRecentViews writes an event for each view of yesterday and of today so far.
func (w *world) writeRecentViews(c *csv) {
	c.row("viewed_at,pop_id,title_id")
	for at := w.midnight(w.tomorrow - 2); at.Before(w.now); at = at.Add(time.Minute) {
		stamp := at.Format(time.RFC3339)
		w.forEachViewer(at, time.Minute, func(p pop, t title) { c.row(stamp, p.id, t.id) })
	}
}
