package importer

import (
	"context"
	"io"
	"sync"

	"golang.org/x/sync/errgroup"

	"cacheadvisor/db"
	"cacheadvisor/internal/ingest/manifest"
	"cacheadvisor/internal/ingest/table"
	"cacheadvisor/internal/shared/catalog"
)

// Manifests imports the manifests of films and episodes.
type Manifests struct {
	Store   *db.DB // nil to read the manifests and import nothing
	Options manifest.Options
	Move    bool // take over files that another title or episode has

	// The rest is for All.
	Pattern  string // finds the title in a manifest's path
	Parallel int
	Again    bool // also read the episodes whose files are already listed
	Reading  table.Options
	Stdin    io.Reader
	// Progress, if set, is called after each episode, one call at a time.
	Progress func(result EpisodeResult, done, total int)

	saving sync.Mutex // held while one episode goes into the database
}

// One imports one episode. What its manifests name reindexes all that was listed for it.
func (m *Manifests) One(ctx context.Context, e manifest.Episode) (*manifest.Result, db.Imported, error) {
	if e.Err != nil {
		return nil, db.Imported{}, e.Err
	}
	options := m.Options
	options.TitleID = e.TitleID
	options.EpisodeID = e.EpisodeID
	options.Others = e.Sources[1:]
	result, err := manifest.Read(ctx, e.Sources[0], options)
	if err != nil || m.Store == nil {
		return result, db.Imported{}, err
	}
	// Two episodes that share a file must not both find that it has no owner.
	m.saving.Lock()
	defer m.saving.Unlock()
	if !m.Move {
		owners, err := m.Store.OtherOwners(ctx, e.TitleID, e.EpisodeID, result.Paths())
		if err != nil {
			return nil, db.Imported{}, err
		}
		if err := result.LeaveOut(owners); err != nil {
			return nil, db.Imported{}, err
		}
	}
	done, err := m.Store.ImportSegments(ctx, db.Values(result.Segments()), db.ReplaceEpisodes)
	return result, done, err
}

// EpisodeResult says what All did with one episode.
type EpisodeResult struct {
	TitleID   string   `json:"title_id"`
	EpisodeID string   `json:"episode_id,omitempty"`
	Outcome   Outcome  `json:"outcome"`
	Files     int      `json:"files"`
	SizeBytes int64    `json:"size_bytes"`
	Warnings  []string `json:"warnings,omitempty"`
	Error     string   `json:"error,omitempty"`
}

// Outcome is what became of an episode.
type Outcome string

// The outcomes of an episode.
const (
	Imported Outcome = "imported"
	OnlyRead Outcome = "read" // in a dry run
	Skipped  Outcome = "skipped"
	Failed   Outcome = "failed"
)

// All imports every episode in a list, a folder or an S3 prefix. An episode that
// fails does not stop the others. One whose files are already listed is skipped,
// so a second run goes on where the first left off.
func (m *Manifests) All(ctx context.Context, source string) ([]EpisodeResult, error) {
	episodes, err := m.episodesIn(ctx, source)
	if err != nil {
		return nil, err
	}
	hasFiles := map[catalog.RenditionKey]bool{}
	if m.Store != nil && !m.Again {
		listed, err := m.Store.EpisodesWithFiles(ctx)
		if err != nil {
			return nil, err
		}
		for _, key := range listed {
			hasFiles[key] = true
		}
	}

	results := make([]EpisodeResult, len(episodes))
	var reporting sync.Mutex
	done := 0
	var group errgroup.Group
	group.SetLimit(max(m.Parallel, 1))
	for i, e := range episodes {
		group.Go(func() error {
			results[i] = EpisodeResult{TitleID: e.TitleID, EpisodeID: e.EpisodeID, Outcome: Skipped}
			if ctx.Err() == nil && !hasFiles[catalog.RenditionKey{TitleID: e.TitleID, EpisodeID: e.EpisodeID}] {
				m.importInto(ctx, e, &results[i])
			}
			reporting.Lock()
			defer reporting.Unlock()
			done++
			if m.Progress != nil && ctx.Err() == nil {
				m.Progress(results[i], done, len(episodes))
			}
			return ctx.Err()
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return results, nil
}

func (m *Manifests) importInto(ctx context.Context, e manifest.Episode, result *EpisodeResult) {
	read, _, err := m.One(ctx, e)
	if err != nil {
		result.Outcome = Failed
		result.Error = err.Error()
		return
	}
	result.Outcome = Imported
	if m.Store == nil {
		result.Outcome = OnlyRead
	}
	result.Warnings = read.Warnings
	for _, r := range read.Renditions {
		result.Files += r.FileCount
		result.SizeBytes += r.SizeBytes
	}
}
