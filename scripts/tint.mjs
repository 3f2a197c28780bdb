// Compiles WGSL files with Tint, which unlike naga checks that barriers are reached uniformly.
import { readFileSync } from "node:fs";
import { create } from "webgpu";

const gpu = create(["backend=null"]);
const device = await (await gpu.requestAdapter()).requestDevice();

async function complaints(code) {
  device.pushErrorScope("validation");
  const { messages } = await device.createShaderModule({ code }).getCompilationInfo();
  await device.popErrorScope();
  return messages.map(({ lineNum, message }) => `line ${lineNum}: ${message}`);
}

const divergent = "@compute @workgroup_size(2) fn main(@builtin(local_invocation_index) i: u32) { if i == 0u { workgroupBarrier(); } }";
if ((await complaints(divergent)).length === 0) throw new Error("Tint accepted a divergent barrier");

const files = process.argv.slice(2);
let failed = 0;
for (const file of files) {
  const found = await complaints(readFileSync(file, "utf8"));
  found.forEach((complaint) => console.error(`${file}, ${complaint}`));
  failed += found.length > 0;
}
console.log(`${files.length - failed} passed, ${failed} failed`);
process.exit(failed > 0 ? 1 : 0);
