package cli

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// variablesAnnotation holds a flag's environment variables. The first that is set is used.
const variablesAnnotation = "variables"

// Env declares a variable for a flag, such as ADVISOR_TOKEN for --token. It is needed only
// for a variable that several commands or both programs share, because every flag also
// gets a variable that is named after it.
func Env(flags *pflag.FlagSet, flag, variable string) {
	annotate(flags.Lookup(flag), variablesAnnotation, variable)
}

func annotate(flag *pflag.Flag, key string, values ...string) {
	if flag.Annotations == nil {
		flag.Annotations = map[string][]string{}
	}
	flag.Annotations[key] = values
}

// nameVariables gives every flag a variable, named after the program and the flag:
// FILLER_STORE stands in for filler's --store.
//
// If Env has declared that name for a different flag, the command's name is added to
// it. ADVISOR_POLICY=classic chooses the forecast of 'advisor run',
// and would break 'advisor simulate', whose --policy is a cache policy. That flag's
// variable is therefore ADVISOR_SIMULATE_POLICY.
func nameVariables(root *cobra.Command) {
	declared := map[string]bool{}
	owners := map[*pflag.Flag]*cobra.Command{}
	forEachCommand(root, func(cmd *cobra.Command) {
		cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
			owners[flag] = cmd
			for _, variable := range flag.Annotations[variablesAnnotation] {
				declared[variable] = true
			}
		})
	})
	for flag, cmd := range owners {
		variables := flag.Annotations[variablesAnnotation]
		own := variableName(root.Name(), flag.Name)
		if declared[own] && !slices.Contains(variables, own) {
			own = variableName(cmd.CommandPath(), flag.Name)
		}
		// The help names only one variable, and prefers the one that Env declared.
		shown := own
		if len(variables) > 0 {
			shown = variables[0]
		}
		flag.Usage += " [$" + shown + "]"
		annotate(flag, variablesAnnotation, append([]string{own}, variables...)...)
	}
}

func variableName(command, flag string) string {
	return strings.ToUpper(strings.NewReplacer("-", "_", " ", "_").Replace(command + "_" + flag))
}

// applyEnvironment sets the flags that the command line left out. It runs after
// parsing, so that --help never prints a secret as a default.
func applyEnvironment(flags *pflag.FlagSet) error {
	var problems []error
	flags.VisitAll(func(flag *pflag.Flag) {
		for _, variable := range flag.Annotations[variablesAnnotation] {
			value := os.Getenv(variable)
			if flag.Changed || value == "" {
				continue
			}
			if err := set(flag, value); err != nil {
				problems = append(problems, fmt.Errorf("$%s: %w", variable, err))
			}
		}
	})
	return errors.Join(problems...)
}

// set gives a flag a value as the command line would. For a boolean flag it also
// accepts yes, no, on and off, which are usual in settings files.
func set(flag *pflag.Flag, value string) error {
	isBoolean := flag.Value.Type() == "bool"
	if isBoolean {
		switch strings.ToLower(value) {
		case "yes", "on":
			value = "true"
		case "no", "off":
			value = "false"
		}
	}
	flag.Changed = true
	err := flag.Value.Set(value)
	if err != nil && isBoolean {
		return fmt.Errorf("%q is neither true nor false", value)
	}
	return err
}
