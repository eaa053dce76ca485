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

// variablesAnnotation lists the environment variables of a flag. The first that is set counts.
const variablesAnnotation = "variables"

// Env gives a flag an environment variable whose meaning is the same in every command
// that declares it, such as ADVISOR_TOKEN. Other flags need no call: see nameVariables.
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
// Where Env has given that name a meaning, a flag that did not ask for it gets its
// command's name too. ADVISOR_POLICY=classic chooses the forecast of 'advisor run',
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
		// The help names one variable, and a declared one is the better known.
		flag.Usage += " [$" + append(variables, own)[0] + "]"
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

// set gives a flag a value as the command line would, but also takes the words that
// people write for a switch in a settings file.
func set(flag *pflag.Flag, value string) error {
	isSwitch := flag.Value.Type() == "bool"
	if isSwitch {
		switch strings.ToLower(value) {
		case "yes", "on":
			value = "true"
		case "no", "off":
			value = "false"
		}
	}
	flag.Changed = true
	err := flag.Value.Set(value)
	if err != nil && isSwitch {
		return fmt.Errorf("%q is neither true nor false", value)
	}
	return err
}
