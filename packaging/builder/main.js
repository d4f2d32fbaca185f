// Builds the system packages. scripts/package installs what this needs, checks the arguments and runs it.
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { basename, join } from 'node:path';
import { PACKAGES, RELEASE } from '../packages.js';
import { divideCode } from './contents.js';
import { deb } from './deb.js';
import { ARCHITECTURES } from './node.js';
import { rpm } from './rpm.js';
import { digest, readJson, readText, run } from './tools.js';
import { layOut } from './tree.js';

const FORMATS = { deb, rpm };
const OUTPUT = 'build/packages';
const STAMPS = 'build/stamps';
const DAY_SECONDS = 86_400;

const chosen = (choices) => process.argv.slice(2).flatMap((word) => choices[word] ?? []);

/** So that a pattern such as kbm-node_*_amd64.deb names one file. */
function removeOtherVersions(name, build) {
  const [start, end] = build.format.fileName(name, { ...build, version: '*', release: '*' }).split('*-*');
  for (const file of readdirSync(OUTPUT))
    if (file.startsWith(start) && file.endsWith(end)) rmSync(join(OUTPUT, file));
}

function buildPackage(root, name, build) {
  const { format } = build;
  const tree = layOut(root, name, build);
  format.describe(tree, name, build);
  const output = join(OUTPUT, format.fileName(name, build));
  // Compressing Node is most of the work, so a package that would come out the same is left as it is.
  const inputs = digest([tree.digest(), String(format.pack), process.env.SOURCE_DATE_EPOCH]);
  const stamp = join(STAMPS, basename(output));
  if (!existsSync(output) || !existsSync(stamp) || readText(stamp) !== inputs) {
    rmSync(stamp, { force: true });
    format.pack(tree, `${root}.packed`, build);
    removeOtherVersions(name, build);
    renameSync(`${root}.packed`, output);
    writeFileSync(stamp, inputs);
  }
  console.log(`${output}  ${(statSync(output).size / 1e6).toFixed(2)} MB`);
}

process.umask(0o022);
// Everything is dated the day of the last commit, so that the same source gives the same packages.
process.env.SOURCE_DATE_EPOCH ??=
  Math.floor(run('git', ['log', '-1', '--format=%ct']) / DAY_SECONDS) * DAY_SECONDS;
for (const folder of [OUTPUT, STAMPS]) mkdirSync(folder, { recursive: true });
const work = mkdtempSync('build/work-');
try {
  const shared = {
    version: readJson('package.json').version,
    release: RELEASE,
    date: new Date(process.env.SOURCE_DATE_EPOCH * 1000),
    code: await divideCode(work),
  };
  // The commands read their version from it when they are asked for their help.
  copyFileSync('package.json', join(work, 'package.json'));
  for (const architecture of chosen(ARCHITECTURES))
    for (const format of chosen(FORMATS))
      for (const name of Object.keys(PACKAGES))
        buildPackage(join(mkdtempSync(join(work, name)), 'root'), name, { ...shared, format, architecture });
} finally {
  rmSync(work, { recursive: true, force: true });
}
