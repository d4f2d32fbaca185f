import { execFileSync } from 'node:child_process';
import { sign, verify } from 'node:crypto';
import { cpus, loadavg, totalmem } from 'node:os';
import { resolve } from 'node:path';
import yargs from 'yargs';
import { EcPrivateKey } from '../dist/common/crypto/ec.js';
import { Report, whole } from './lib/report.js';
import { Workshop } from './lib/workshop.js';
import { idleDaemon } from './rows/kbmd.js';
import { pinsOnPostgres, pinsOnSqlite } from './rows/pins.js';
import { scale } from './rows/scale.js';
import { staging } from './rows/staging.js';
import { storm } from './rows/storm.js';
import { unlock } from './rows/unlock.js';

const ROWS = {
  sqlite: pinsOnSqlite,
  postgres: pinsOnPostgres,
  storm,
  unlock,
  scale,
  staging,
  kbmd: idleDaemon,
};
const QUIET_LOAD = 0.5;

const flags = yargs(process.argv.slice(2))
  .scriptName('npm run bench --')
  .command(
    '$0 [rows..]',
    'Measure kbm beside Tang and clevis, on servers that this command starts',
    (command) =>
      command.positional('rows', { choices: Object.keys(ROWS), describe: 'Without any, all of them' }),
  )
  .option('quick', { type: 'boolean', describe: 'A tenth of every count and time, and so no verdicts' })
  .option('profile', {
    type: 'string',
    requiresArg: true,
    describe: "A folder for the servers' CPU profiles",
  })
  .example('$0 sqlite storm', 'Two rows')
  .version(false)
  .strict()
  .parseSync();

function verificationsPerSecond(count = 3000) {
  const [key, data] = [EcPrivateKey.generate('nistp256').toKeyObject(), Buffer.alloc(200)];
  const signature = sign('sha256', data, key);
  const started = performance.now();
  for (let done = 0; done < count; done++) verify('sha256', data, key, signature);
  return (count * 1000) / (performance.now() - started);
}

function describeMachine() {
  const format = '${Package} ${Version}, ';
  const packages = execFileSync('dpkg-query', ['-W', '-f', format, 'tang-common', 'clevis', 'postgresql']);
  const [load] = loadavg();
  console.log(`${cpus().length} x ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GB`);
  console.log(`One core verifies ${whole(verificationsPerSecond())} P-256 signatures a second`);
  console.log(`${packages}Node ${process.versions.node}`);
  console.log(
    `Load average ${load.toFixed(2)}${load > QUIET_LOAD ? ': other work will spoil the figures' : ''}`,
  );
}

const report = new Report({ judges: !flags.quick && !flags.profile });
const sized = (count) => (flags.quick ? Math.ceil(count / 10) : count);
const profile = flags.profile && resolve(flags.profile);

describeMachine();
for (const name of flags.rows?.length ? flags.rows : Object.keys(ROWS)) {
  const shop = new Workshop({ profile });
  console.log(`\n== ${name}`);
  try {
    await ROWS[name]({ shop, report, sized });
  } catch (error) {
    report.failure(name, error);
    process.exitCode = 1;
  } finally {
    await shop.close();
  }
}
report.summarise();
