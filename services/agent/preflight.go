package agent

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/headroom-metering/headroom/internal/agents/checkin"
	"github.com/headroom-metering/headroom/internal/core/catalog"
)

// preflightTimeout bounds how long a command waits for the check of its resources.
const preflightTimeout = 2 * time.Second

// fitToCatalog makes sure that the meter will take a job's records, since it refuses them only after the job is over,
// and tells nobody who is waiting. It returns the job without any optional resource that the catalog lacks.
// If there is no answer the job runs unchecked: an outage of the meter must not stop a build.
func (l *link) fitToCatalog(ctx context.Context, cloud string, job Job) (Job, error) {
	request := checkin.Request{CheckOnly: true}
	if job.CPU != "" {
		request.Resources = append(request.Resources, checkin.Resource{Name: job.CPU, Kind: catalog.Level})
	}
	if job.Memory != "" {
		memory := checkin.Resource{Name: job.Memory, Kind: catalog.Level, Unit: "B"}
		request.Resources = append(request.Resources, memory)
	}
	ctx, cancel := context.WithTimeout(ctx, preflightTimeout)
	defer cancel()
	var answer checkin.Answer
	err := l.unavailable()
	if err == nil {
		answer, err = l.ask(ctx, cloud, request)
	}
	if err != nil {
		l.log.Warn("can't check the resources against the catalog: `headroom rejected` will list any refused usage",
			"cpu", job.CPU, "memory", job.Memory, "error", err)
	}
	var problems []error
	for _, mismatch := range answer.Mismatches {
		switch {
		case mismatch.Resource == job.CPU:
			problems = append(problems, unmeterable("CPU time", "--cpu", mismatch))
		case job.MemoryOptional && job.CPU != "":
			l.log.Warn(unmeterable("memory", "--memory", mismatch).Error())
			job.Memory = ""
		default:
			problems = append(problems, unmeterable("memory", "--memory", mismatch))
		}
	}
	if len(problems) > 0 {
		return job, errors.Join(append(problems, errors.New("the command was not run"))...)
	}
	return job, nil
}

func unmeterable(what, flag string, mismatch checkin.Mismatch) error {
	return fmt.Errorf("%s can't be metered (name a level with %s, or give %[2]s '' to leave it out): %s",
		what, flag, mismatch.Reason)
}
