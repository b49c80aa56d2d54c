// Finds a Rabi frequency through an sfilter server, from the proto alone.
//   npm install && node loop.js [HOST:PORT]
import { randomUUID } from "node:crypto";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const proto = loadSync("sfilter_api/v1/service.proto", {
  includeDirs: [fileURLToPath(new URL("../../proto", import.meta.url))],
  longs: Number,
  defaults: true,
});
const { EstimationService } = grpc.loadPackageDefinition(proto).sfilter_api.v1;
const address = process.argv[2] ?? "127.0.0.1:50051";
const client = new EstimationService(address, grpc.credentials.createInsecure());

const session = `node-${randomUUID()}`;
const call = (method, request = {}) =>
  promisify(client[method]).call(client, { session, ...request }, { deadline: Date.now() + 30_000 });

// Replace with your instrument: drive for a time t, `shots` times, and count the zeros.
function measure({ t, shots }) {
  const p0 = Math.cos((0.73 * t) / 2) ** 2;
  return Array.from({ length: shots }).filter(() => Math.random() < p0).length;
}

try {
  const prior = [{ name: "omega", value: { uniform: { low: 0, high: 2 } } }];
  const design = { tMax: 500 };
  const spec = { model: "rabi", robust: { all: true }, seed: 1, shots: 20, prior, design };
  await call("createSession", { spec });
  for (let step = 0; step < 50; step++) {
    const { experiment } = await call("suggest");
    const observation = { experimentId: experiment.id, zeros: measure(experiment) };
    await call("observe", { observation });
  }
  const { estimate } = await call("getEstimate");
  if (!estimate.trusted) {
    throw new Error(["not trusted", ...estimate.warnings.map((each) => each.message)].join("\n"));
  }
  const [omega] = estimate.answers[0].parameters;
  console.log(`omega = ${omega.mean} +/- ${omega.std}`);
} catch (error) {
  console.error(`error: ${error.details ?? error.message}`);
  process.exitCode = 1;
} finally {
  client.close();
}
