package batch_test

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"testing"

	"github.com/headroom-metering/headroom/internal/platform/batch"
)

func TestWorkersShareOneCallForEachKeyAndRound(t *testing.T) {
	var sizes []int
	double := func(_ context.Context, numbers []int) (doubled []int, _ error) {
		sizes = append(sizes, len(numbers))
		for _, number := range numbers {
			doubled = append(doubled, 2*number)
		}
		return doubled, nil
	}
	// A third of the workers ask nothing, a third once, and a third twice.
	batch.Run(t.Context(), 90, func(ctx context.Context, i int) {
		for round := range i % 3 {
			if got, err := batch.Do(ctx, "double", i+round, double); got != 2*(i+round) || err != nil {
				t.Errorf("worker %d got %d, %v", i, got, err)
			}
		}
	})
	if !slices.Equal(sizes, []int{60, 30}) {
		t.Errorf("the calls were for %v inputs", sizes)
	}
}

func TestAFailureReachesOnlyTheCallersOfItsKey(t *testing.T) {
	failure := errors.New("odd")
	batch.Run(t.Context(), 10, func(ctx context.Context, i int) {
		_, err := batch.Do(ctx, strconv.Itoa(i%2), i, func(_ context.Context, numbers []int) ([]int, error) {
			if numbers[0]%2 == 1 {
				return nil, failure
			}
			return numbers, nil
		})
		if errors.Is(err, failure) != (i%2 == 1) {
			t.Errorf("worker %d got %v", i, err)
		}
	})
}

func TestAWorkerThatWaitsForAnotherIsNoDeadlock(t *testing.T) {
	answered := make(chan int, 1)
	batch.Run(t.Context(), 2, func(ctx context.Context, i int) {
		if i == 0 {
			got, _ := batch.Do(ctx, "same", 7, func(_ context.Context, in []int) ([]int, error) { return in, nil })
			answered <- got
		} else if got := <-answered; got != 7 {
			t.Errorf("got %d", got)
		}
	})
}
