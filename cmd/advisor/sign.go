package main

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/signedurl"
)

func newSignCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "sign PATH",
		Short:   "Print a signed, expiring path for an appliance or for steering",
		Example: "  advisor sign /t1/master.m3u8 --expires 3h",
		Args:    cli.ExactArgs(1),
	}
	var keys signedurl.Keys
	asJSON := cli.JSONFlag(cmd)
	flags := cmd.Flags()
	keys.AddFlags(flags)
	scope := flags.String("scope", "", "`folder` or file that the signature covers (default: the path's own folder)")
	life := flags.Duration("expires", 6*time.Hour, "how long the signature is valid, which must be longer than the viewing")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !keys.Enabled() {
			return errors.New("no signing key is given: set ADVISOR_SIGNING_KEYS or --signing-keys")
		}
		if *life <= 0 {
			return errors.New("--expires must be above zero")
		}
		grant, path, err := signedurl.GrantFor(args[0], *scope, time.Now().Add(*life))
		if err != nil {
			return err
		}
		signed := keys.Prefix(grant) + origin.Escape(path)
		result := map[string]any{"path": signed, "scope": grant.Scope, "expires_at": grant.Expires}
		return printResult(cmd, *asJSON, result, func(w io.Writer) error {
			_, err := fmt.Fprintln(w, signed)
			return err
		})
	}
	return cmd
}
