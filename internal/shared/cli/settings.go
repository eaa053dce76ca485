package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	configFlag       = "config"
	maxSettingsBytes = 1 << 20
)

// settings are the lines of a settings file, such as this one:
//
//	# For every command that has the flag.
//	database-url = postgres://db/advisor
//
//	[serve]
//	listen = :8470
//
// A key is a flag's name, and may be repeated where the flag may. A key under a
// command's name replaces the same key at the top.
type settings []setting

type setting struct {
	place   string // the file and the line, for errors
	command string // such as "import logs"; empty at the top of the file
	key     string // empty for a line that starts a section
	value   string
}

func readSettings(path string) (settings, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read the settings: %w", err)
	}
	defer file.Close()
	decoded := transform.NewReader(file, unicode.BOMOverride(encoding.Nop.NewDecoder()))
	text, err := io.ReadAll(io.LimitReader(decoded, maxSettingsBytes+1))
	if err != nil {
		return nil, fmt.Errorf("read the settings: %w", err)
	}
	if len(text) > maxSettingsBytes {
		return nil, fmt.Errorf("%s is over 1 MiB, which is too long for a settings file", path)
	}
	return parseSettings(path, string(text))
}

var (
	lineEnd     = regexp.MustCompile(`\r\n|\r|\n`)
	sectionLine = regexp.MustCompile(`^\[([^\]]*)\]\s*(#.*)?$`)
	settingLine = regexp.MustCompile(`^(?:--)?([\w-]+)[\s\p{Zs}]*=(.*)$`)
	quotedValue = regexp.MustCompile(`^(?:"([^"]*)"|'([^']*)')\s*(?:#.*)?$`)
	// A # inside a word does not start a comment, because passwords and URLs contain them.
	trailingComment = regexp.MustCompile(`\s#.*`)
)

// parseSettings never quotes a line in its errors, because it may hold a password.
func parseSettings(path, text string) (settings, error) {
	var parsed settings
	var command string
	for i, line := range lineEnd.Split(text, -1) {
		place := fmt.Sprintf("%s, line %d", path, i+1)
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' || line[0] == ';' {
			continue
		}
		if !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return nil, fmt.Errorf("%s: the text is not UTF-8; save the file as UTF-8", place)
		}
		if section := sectionLine.FindStringSubmatch(line); section != nil {
			command = strings.ToLower(strings.Join(strings.Fields(section[1]), " "))
			parsed = append(parsed, setting{place: place, command: command})
			continue
		}
		match := settingLine.FindStringSubmatch(line)
		if match == nil {
			return nil, fmt.Errorf("%s: write 'flag-name = value', '[command]' or a comment that starts with #", place)
		}
		value, err := parseValue(match[2])
		if err != nil {
			return nil, fmt.Errorf("%s: %w", place, err)
		}
		key := strings.ToLower(strings.ReplaceAll(match[1], "_", "-"))
		parsed = append(parsed, setting{place: place, command: command, key: key, value: value})
	}
	return parsed, nil
}

func parseValue(text string) (string, error) {
	trimmed := strings.TrimSpace(text)
	if quoted := quotedValue.FindStringSubmatch(trimmed); quoted != nil {
		return quoted[1] + quoted[2], nil
	}
	if strings.IndexAny(trimmed, `"'“‘`) == 0 {
		return "", errors.New(`the value starts with a quote, so all of it must be enclosed in a pair of " or '`)
	}
	return strings.TrimSpace(trailingComment.ReplaceAllString(text, "")), nil
}

// apply sets those flags of a command that neither the command line nor the environment has set.
func (s settings) apply(cmd *cobra.Command) error {
	chosen, err := s.linesFor(cmd)
	if err != nil {
		return err
	}
	for key, lines := range chosen {
		flag := cmd.Flags().Lookup(key)
		if flag == nil || flag.Changed {
			continue
		}
		for _, line := range lines {
			if err := set(flag, line.value); err != nil {
				return fmt.Errorf("%s: %s: %w", line.place, key, err)
			}
		}
	}
	return nil
}

// linesFor returns, for each key, the lines of the innermost section that applies to cmd.
// It checks the keys of the other sections too, so that a typing mistake is reported by
// whichever command runs next, and not only when the service restarts.
func (s settings) linesFor(cmd *cobra.Command) (map[string][]setting, error) {
	chosen := map[string][]setting{}
	chosenDepth := map[string]int{}
	for _, line := range s {
		section, err := line.check(cmd.Root())
		if err != nil {
			return nil, fmt.Errorf("%s: %w", line.place, err)
		}
		applies := strings.HasPrefix(cmd.CommandPath()+" ", section.CommandPath()+" ")
		if !applies || line.value == "" {
			continue
		}
		depth := len(strings.Fields(section.CommandPath()))
		switch {
		case depth > chosenDepth[line.key]:
			chosenDepth[line.key] = depth
			chosen[line.key] = []setting{line}
		case depth == chosenDepth[line.key]:
			chosen[line.key] = append(chosen[line.key], line)
		}
	}
	return chosen, nil
}

// check returns the command that a line's section names. It fails unless that command,
// or a command under it, has a flag for the line's key.
func (line setting) check(root *cobra.Command) (*cobra.Command, error) {
	words := strings.Fields(strings.TrimPrefix(line.command+" ", root.Name()+" "))
	section, leftOver, err := root.Find(words)
	if err != nil || len(leftOver) > 0 {
		return nil, fmt.Errorf("[%s] is not a command of %s", line.command, root.Name())
	}
	if line.key == configFlag || line.key == "help" || line.key == "version" {
		return nil, fmt.Errorf("%q cannot be set in a settings file", line.key)
	}
	known := line.key == ""
	forEachCommand(section, func(cmd *cobra.Command) {
		known = known || cmd.Flag(line.key) != nil
	})
	if !known {
		return nil, fmt.Errorf("unknown key %q: the keys are the names of the flags of '%s'", line.key, section.CommandPath())
	}
	return section, nil
}
