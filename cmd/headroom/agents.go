package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/pkg/api"
)

func addAgentFilter(command *cobra.Command, filter *api.AgentFilter) {
	command.Flags().StringVar(&filter.Cloud, "cloud", "", "only this cloud's agents")
	command.Flags().StringVar(&filter.Account, "account", "", "only this account's agents")
	command.Flags().StringVar(&filter.Name, "agent", "", "only the agents of this `name`")
}

func agentsCommand() *cobra.Command {
	var filter api.AgentFilter
	command := remoteCommand(&cobra.Command{
		Use:     "agents",
		Short:   "List the agents",
		Example: examples("agents --cloud aws"),
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, r *remote, _ []string) error {
		agents, err := r.client.ListAgents(api.ListAgentsParams(filter)).Collect(ctx)
		t := newTable("CLOUD", "AGENT", "STATE", "SEEN (UTC)", ">ACCOUNTS", ">SERIES", ">INTERVAL", ">SPOOL",
			">DROPPED", "VERSION")
		var problems []string
		err = showList(r, "agents", agents, err, t, "No agent has checked in.", func(a api.Agent) {
			t.row(a.Cloud, a.Name, a.State, a.Seen.Format(time.DateTime), number(len(a.Accounts)), number(a.Series),
				(time.Duration(a.IntervalMs) * time.Millisecond).String(), humanize.IBytes(uint64(a.SpoolBytes)),
				number(a.Dropped), a.Version)
			for _, problem := range a.Problems {
				problems = append(problems, printable(a.Cloud+"/"+a.Name+": "+problem))
			}
		})
		for _, problem := range problems {
			fmt.Fprintln(r.out, problem)
		}
		return err
	})
	addAgentFilter(command, &filter)
	command.AddCommand(forgetAgentCommand())
	return command
}

func forgetAgentCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "forget CLOUD AGENT",
		Short:   "Forget a retired agent, and resolve its alerts",
		Example: examples("agents forget aws web-1"),
		Args:    cobra.ExactArgs(2),
	}, func(ctx context.Context, r *remote, args []string) error {
		agent, err := r.client.ForgetAgent(ctx, args[0], args[1])
		return show(r, agent, err, func() { fmt.Fprintln(r.out, "Forgotten. It is listed again if it checks in.") })
	})
}

func collectCommand() *cobra.Command {
	var filter api.AgentFilter
	command := remoteCommand(&cobra.Command{
		Use:     "collect",
		Short:   "Have agents report now, and wait until they have",
		Example: examples("collect --account acme"),
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, r *remote, _ []string) error {
		collection, err := r.client.CollectAgents(ctx, filter)
		if err == nil && len(collection.Agents) == 0 {
			err = errors.New("there is no such agent: see headroom agents")
		}
		t := newTable("CLOUD", "AGENT", "RESULT")
		err = showList(r, "agents", collection.Agents, err, t, "", func(c api.CollectedAgent) {
			result := "no answer"
			if c.Reported {
				result = "reported"
			}
			t.row(c.Cloud, c.Name, result)
		})
		if err == nil &&
			slices.ContainsFunc(collection.Agents, func(c api.CollectedAgent) bool { return !c.Reported }) {
			return exitError(1)
		}
		return err
	})
	addAgentFilter(command, &filter)
	return command
}
