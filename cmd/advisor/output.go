package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"cacheadvisor/internal/shared/cli"
)

// printResult writes a command's result as JSON, or else through asText.
func printResult(cmd *cobra.Command, asJSON bool, result any, asText func(io.Writer) error) error {
	if asJSON {
		return cli.PrintJSON(cmd.OutOrStdout(), result)
	}
	return asText(cmd.OutOrStdout())
}

// firstOf lists a few names and counts the rest.
func firstOf(names []string, shown int) string {
	if len(names) <= shown {
		return strings.Join(names, " ")
	}
	return fmt.Sprintf("%s and %d more", strings.Join(names[:shown], " "), len(names)-shown)
}
