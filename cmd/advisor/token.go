package main

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/cli"
)

func newTokenCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "token", Short: "Manage the tokens of people, programs and appliances"}
	cmd.AddCommand(newTokenCreateCommand(), newTokenListCommand(), newTokenRevokeCommand())
	return cmd
}

func newTokenCreateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create NAME (--role read|write | --appliance ID)",
		Short: "Create a token and print it; it cannot be shown again",
		Args:  cli.ExactArgs(1),
	}
	var c db.Credential
	asJSON := cli.JSONFlag(cmd)
	cmd.Flags().StringVar((*string)(&c.Role), "role", "", "`role` of the token: read, or write, which may also purge and roll back")
	cmd.Flags().StringVar(&c.ApplianceID, "appliance", "", "create the token for the filler of the appliance with this `id`")
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, args []string) error {
		c.Name = args[0]
		c.CreatedAt = time.Now()
		isUserRole := c.Role == db.RoleRead || c.Role == db.RoleWrite
		switch {
		case c.Name == "":
			return errors.New("the token needs a name")
		case c.ApplianceID != "" && c.Role == "":
			c.Role = db.RoleAppliance
		case c.ApplianceID != "" || !isUserRole:
			return errors.New("give one of --role read, --role write and --appliance ID")
		}
		token, err := store.CreateCredential(cmd.Context(), c)
		if err != nil {
			return err
		}
		result := map[string]string{"name": c.Name, "token": token}
		return printResult(cmd, *asJSON, result, func(w io.Writer) error {
			_, err := fmt.Fprintln(w, token)
			return err
		})
	})
	return cmd
}

func newTokenListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the tokens' names and roles", Args: cobra.NoArgs}
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, _ []string) error {
		credentials, err := store.Credentials(cmd.Context())
		if err != nil {
			return err
		}
		table := cli.NewTable("NAME", "ROLE", "CREATED", "APPLIANCE")
		for _, c := range credentials {
			table.Row(c.Name, c.Role, c.CreatedAt.Format(time.RFC3339), c.ApplianceID)
		}
		return printResult(cmd, *asJSON, credentials, table.Print)
	})
	return cmd
}

func newTokenRevokeCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "revoke NAME", Short: "Make a token stop working", Args: cli.ExactArgs(1)}
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, args []string) error {
		return store.RevokeCredential(cmd.Context(), args[0])
	})
	return cmd
}
