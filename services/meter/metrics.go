package meter

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	stored, repeated, rejected prometheus.Counter
	droppedEvents              prometheus.Counter
	partitions                 prometheus.Gauge
	inserts, passes            prometheus.Observer
	alerts                     *prometheus.CounterVec
}

func newMetrics(registry prometheus.Registerer) *metrics {
	factory := promauto.With(registry)
	records := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "headroom_meter_records_total", Help: "Records that this meter has read, by outcome.",
	}, []string{"outcome"})
	stages := factory.NewHistogramVec(prometheus.HistogramOpts{
		Name: "headroom_meter_stage_seconds", Help: "Time taken to insert a batch, or to aggregate what is stale.",
	}, []string{"stage"})
	return &metrics{
		stored:   records.WithLabelValues("stored"),
		repeated: records.WithLabelValues("repeated"),
		rejected: records.WithLabelValues("rejected"),
		inserts:  stages.WithLabelValues("insert"),
		passes:   stages.WithLabelValues("fold"),
		partitions: factory.NewGauge(
			prometheus.GaugeOpts{Name: "headroom_meter_partitions", Help: "Partitions that this meter holds."},
		),
		droppedEvents: factory.NewCounter(prometheus.CounterOpts{
			Name: "headroom_meter_dropped_events_total",
			Help: "Events about margins, work or rejections that NATS refused for their size or for lack of room.",
		}),
		alerts: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "headroom_meter_alerts_total", Help: "Changes of alert state that this meter has published.",
		}, []string{"state"}),
	}
}
