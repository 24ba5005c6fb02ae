package protocols

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	commonv1 "go.opentelemetry.io/proto/otlp/common/v1"
	metricsv1 "go.opentelemetry.io/proto/otlp/metrics/v1"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/headroom-metering/headroom/internal/core/catalog"
)

// The media types of OTLP over HTTP.
const (
	OTLPProtobuf = "application/x-protobuf"
	OTLPJSON     = "application/json"
)

const maxNesting = 64

// OTLP reads a request to export metrics. An error comes before anything is added.
func (m *Mapper) OTLP(mediaType string, body []byte, sink Sink) (err error) {
	// MetricsData has the same fields as ExportMetricsServiceRequest, and its package doesn't import gRPC.
	var request metricsv1.MetricsData
	switch mediaType {
	case OTLPProtobuf:
		err = proto.UnmarshalOptions{DiscardUnknown: true, RecursionLimit: maxNesting}.Unmarshal(body, &request)
	case OTLPJSON:
		err = protojson.UnmarshalOptions{DiscardUnknown: true, RecursionLimit: maxNesting}.Unmarshal(body, &request)
	default:
		return fmt.Errorf("%w %q: OTLP is %s or %s", ErrMediaType, mediaType, OTLPProtobuf, OTLPJSON)
	}
	if err != nil {
		return fmt.Errorf("the body is not an OTLP metrics request: %w", err)
	}
	for _, owner := range request.GetResourceMetrics() {
		shared := withLabels(nil, owner.GetResource().GetAttributes())
		for _, scope := range owner.GetScopeMetrics() {
			labels := append(slices.Clip(shared), label{"otel_scope_name", scope.GetScope().GetName()})
			for _, metric := range scope.GetMetrics() {
				m.meterMetric(metric, slices.Clip(labels), sink)
			}
		}
	}
	return nil
}

func (m *Mapper) meterMetric(metric *metricsv1.Metric, shared []label, sink Sink) {
	s := series{name: metric.GetName(), kinds: []catalog.Kind{catalog.Level}, nature: "a gauge"}
	points := metric.GetGauge().GetDataPoints()
	if sum := metric.GetSum(); sum != nil {
		points = sum.GetDataPoints()
		switch {
		case sum.GetAggregationTemporality() == metricsv1.AggregationTemporality_AGGREGATION_TEMPORALITY_DELTA:
			s.kinds[0] = catalog.Amount
			s.nature = "a delta sum"
		case sum.GetIsMonotonic():
			s.kinds[0] = catalog.Counter
			s.nature = "a cumulative sum"
		default:
			s.nature = "a sum that can fall"
		}
	}
	others := len(metric.GetHistogram().GetDataPoints()) +
		len(metric.GetExponentialHistogram().GetDataPoints()) +
		len(metric.GetSummary().GetDataPoints())
	if len(m.metrics[s.name]) == 0 {
		sink.Unmapped(len(points) + others)
		return
	}
	for range others {
		sink.Refuse(s.name, errHistogram)
	}
	for _, point := range points {
		reading := sample{
			timeMs: int64(point.GetTimeUnixNano() / 1e6), quantity: decimal(point.GetAsDouble()),
			stale:    point.GetFlags()&uint32(metricsv1.DataPointFlags_DATA_POINT_FLAGS_NO_RECORDED_VALUE_MASK) != 0,
			interval: fmt.Sprint(point.GetStartTimeUnixNano(), point.GetTimeUnixNano()),
		}
		reading.startedAt(point.GetStartTimeUnixNano(), point.GetTimeUnixNano())
		if whole, is := point.GetValue().(*metricsv1.NumberDataPoint_AsInt); is {
			reading.quantity = strconv.FormatInt(whole.AsInt, 10)
		}
		if point.GetTimeUnixNano() == 0 || point.GetValue() == nil && !reading.stale {
			sink.Refuse(s.name, errors.New("a data point has no time or no value"))
			continue
		}
		s.labels = withLabels(shared, point.GetAttributes())
		m.meterSeries(&s, []sample{reading}, sink)
	}
}

func withLabels(labels []label, attributes []*commonv1.KeyValue) []label {
	for _, attribute := range attributes[:min(len(attributes), maxLabels+1)] {
		labels = append(labels, label{attribute.GetKey(), attributeText(attribute.GetValue())})
	}
	return labels
}

func attributeText(value *commonv1.AnyValue) string {
	switch v := value.GetValue().(type) {
	case nil:
		return ""
	case *commonv1.AnyValue_StringValue:
		return v.StringValue
	case *commonv1.AnyValue_IntValue:
		return strconv.FormatInt(v.IntValue, 10)
	case *commonv1.AnyValue_BoolValue:
		return strconv.FormatBool(v.BoolValue)
	case *commonv1.AnyValue_DoubleValue:
		return decimal(v.DoubleValue)
	}
	// Lists and bytes only need to tell one series from another.
	encoded, _ := proto.MarshalOptions{Deterministic: true}.Marshal(value) // it has just been decoded
	return fingerprint([]label{{value: string(encoded)}})
}

// OTLPAnswer returns the body that acknowledges a request, of which some points may have been refused.
func OTLPAnswer(mediaType string, refused int, reason string) []byte {
	switch {
	case refused == 0 && mediaType == OTLPJSON:
		return []byte("{}")
	case refused == 0:
		return nil
	case mediaType == OTLPJSON:
		quoted, _ := json.Marshal(reason) // a string always can be
		return fmt.Appendf(nil, `{"partialSuccess":{"rejectedDataPoints":"%d","errorMessage":%s}}`, refused, quoted)
	}
	partial := protowire.AppendVarint(protowire.AppendTag(nil, 1, protowire.VarintType), uint64(refused))
	partial = protowire.AppendString(protowire.AppendTag(partial, 2, protowire.BytesType),
		strings.ToValidUTF8(reason, "?"))
	return protowire.AppendBytes(protowire.AppendTag(nil, 1, protowire.BytesType), partial)
}

// OTLPError returns the media type and the body of an error: a google.rpc.Status, in the request's own encoding.
// It returns nothing for a request in neither encoding, which is not OTLP.
func OTLPError(mediaType string, status int, message string) (string, []byte) {
	if mediaType != OTLPJSON && mediaType != OTLPProtobuf {
		return "", nil
	}
	code := rpcCode(status)
	if mediaType == OTLPJSON {
		quoted, _ := json.Marshal(message) // a string always can be
		return OTLPJSON, fmt.Appendf(nil, `{"code":%d,"message":%s}`, code, quoted)
	}
	body := protowire.AppendVarint(protowire.AppendTag(nil, 1, protowire.VarintType), code)
	body = protowire.AppendTag(body, 2, protowire.BytesType)
	return OTLPProtobuf, protowire.AppendString(body, strings.ToValidUTF8(message, "?"))
}

// rpcCode returns the google.rpc.Code for an HTTP status.
func rpcCode(status int) uint64 {
	const invalidArgument, permissionDenied, resourceExhausted, unavailable, unauthenticated = 3, 7, 8, 14, 16
	switch status {
	case http.StatusUnauthorized:
		return unauthenticated
	case http.StatusForbidden:
		return permissionDenied
	case http.StatusTooManyRequests:
		return resourceExhausted
	case http.StatusServiceUnavailable:
		return unavailable
	}
	return invalidArgument
}
