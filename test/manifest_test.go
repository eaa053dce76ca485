package test

import (
	"context"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// packagings are ffmpeg's options for each title, ending in the manifest to play.
var packagings = map[string]string{
	"hls-groups": "-f hls -hls_time 1 -hls_playlist_type vod -hls_segment_type fmp4 -master_pl_name master.m3u8 " +
		"-var_stream_map v:0,agroup:a|v:1,agroup:a|a:0,agroup:a,language:en v%v.m3u8",
	"hls-ranges":    "-f hls -hls_time 1 -hls_playlist_type vod -hls_flags single_file master.m3u8",
	"dash-numbers":  "-f dash -seg_duration 1 -use_timeline 0 master.mpd",
	"dash-times":    "-f dash -seg_duration 1 -media_seg_name $RepresentationID$-$Time$.m4s -an master.mpd", // ffmpeg misnames the first audio segment
	"dash-one-file": "-f dash -seg_duration 1 -single_file 1 master.mpd",
	"dash-and-hls":  "-f dash -seg_duration 1 -hls_playlist 1 master.mpd",
}

func TestFFmpegPlaysAnImportedTitleWithTheOriginStopped(t *testing.T) {
	t.Parallel()
	ffmpeg, root := testenv.Tool(t, "ffmpeg"), t.TempDir()
	packageTitles(t, ffmpeg, root)
	origin := httptest.NewServer(http.FileServer(http.Dir(root)))
	defer origin.Close()

	site := harness.New(t)
	var titles, manifests []string
	for title := range packagings {
		found, _ := filepath.Glob(filepath.Join(root, title, "master.m[3p]*"))
		source := filepath.Join(root, title)
		if len(found) == 1 {
			source = origin.URL + strings.TrimPrefix(found[0], root)
		}
		site.Advisor("import", "manifest", "--title", title, "--checksums", source)
		titles, manifests = append(titles, title), append(manifests, found...)
	}
	imported := harness.Column[string](site, `SELECT path || ' ' || size_bytes FROM cdn_segment ORDER BY path`)
	if written := filesBelow(t, root); !slices.Equal(imported, written) {
		t.Fatalf("imported %q\nffmpeg wrote %q", imported, written)
	}

	planEverything(site, titles...)
	filler := site.StartFiller(harness.Filler{Appliance: "pop", Origin: origin.URL})
	awaitAllHeld(site, filler)

	play := func(base string) string {
		args, maps := []string{"-v", "error", "-xerror"}, []string{}
		for i, manifest := range manifests {
			args, maps = append(args, "-i", base+strings.TrimPrefix(manifest, root)), append(maps, "-map", fmt.Sprint(i))
		}
		ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
		defer cancel()
		return harness.Output(t, exec.CommandContext(ctx, ffmpeg, slices.Concat(args, maps, []string{"-f", "streamhash", "-"})...))
	}
	want := play(origin.URL)
	origin.Close()
	if got := play(filler.URL); got != want || strings.Count(got, ",v,") < len(manifests) {
		t.Errorf("from the filler, ffmpeg decoded\n%s\nand from the origin\n%s", got, want)
	}
}

func TestImportManifestReplacesOneEpisode(t *testing.T) {
	t.Parallel()
	site, dir := harness.New(t), t.TempDir()
	publish := func(segment string) {
		os.WriteFile(filepath.Join(dir, segment), []byte("media"), 0o644)
		os.WriteFile(filepath.Join(dir, "v.m3u8"), []byte("#EXTM3U\n#EXTINF:4,\n"+segment+"\n#EXT-X-ENDLIST\n"), 0o644)
	}
	for _, segment := range []string{"old.ts", "new.ts"} {
		publish(segment)
		site.Advisor("import", "manifest", "--title", "show", "--episode", "e1", dir)
	}
	second := harness.Run(t, site.Command("advisor", "import", "manifest", "--title", "show", "--episode", "e2", dir))
	if second.ExitCode == 0 || !strings.Contains(second.Stderr, "already belongs to show e1") {
		t.Errorf("importing the same paths as another episode gave %+v", second)
	}
	site.Advisor("import", "manifest", "--title", "film", "--move", dir)
	got := harness.Column[string](site, `SELECT title_id || path FROM cdn_segment ORDER BY path`)
	if want := []string{"film/new.ts", "film/v.m3u8"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

// packageTitles writes three seconds of two video streams and one of audio in each packaging.
func packageTitles(t *testing.T, ffmpeg, root string) {
	args := strings.Fields("-v error -f lavfi -i testsrc=size=64x48:rate=10:duration=3 -f lavfi -i sine=duration=3")
	for title, packaging := range packagings {
		if err := os.Mkdir(filepath.Join(root, title), 0o755); err != nil {
			t.Fatal(err)
		}
		options := strings.Fields("-map 0 -map 0 -map 1 -c:v libx264 -preset ultrafast -g 10 -b:v:0 50k -b:v:1 100k -c:a aac -b:a 32k " + packaging)
		for i := range options {
			options[i] = strings.ReplaceAll(options[i], "|", " ")
		}
		options[len(options)-1] = filepath.Join(root, title, options[len(options)-1])
		args = append(args, options...)
	}
	harness.Output(t, exec.Command(ffmpeg, args...))
}

// filesBelow returns each file's path and size, sorted.
func filesBelow(t *testing.T, root string) (files []string) {
	err := filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			files = append(files, fmt.Sprint(strings.TrimPrefix(path, root), " ", info.Size()))
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	slices.Sort(files)
	return files
}
