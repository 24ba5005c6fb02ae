// An application written for OpenMeter, with only its URL and key changed.
import { OpenMeter } from "@openmeter/sdk";

const meter = new OpenMeter({ baseUrl: process.env.HEADROOM_URL, apiKey: process.env.HEADROOM_TOKEN });
const prompt = (id, tokens) => ({ id, type: "prompt", subject: "acme", data: { tokens, model: "small" } });

await meter.events.ingest(prompt("1", 100));
await meter.events.ingest([prompt("1", 100), prompt("2", "20"), prompt(undefined, 3)]);
await meter.events.ingest(prompt("3", "many")).catch((error) => console.log(error.status, error.message));
