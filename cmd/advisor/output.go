package main

import (
	"io"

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
