import assert from 'node:assert/strict';
import { median, spread, times, whole } from '../lib/report.js';
import { Site } from '../lib/site.js';
import { startTang } from '../lib/tang.js';
import { kbm } from '../lib/workshop.js';

const RUNS = 21;
/** What clevis and kbm give their own key slots. */
const FAST_KDF = ['--pbkdf', 'pbkdf2', '--pbkdf-force-iterations', '1000'];

/** The passphrase's own slot is removed, or clevis would try it first. */
function bindToTang(shop, { port }) {
  const [image, input] = [shop.newPath('clevis.img'), 'first passphrase'];
  const pin = JSON.stringify({ url: `http://127.0.0.1:${port}` });
  shop.run(['truncate', '--size', '20M', image]);
  shop.run(['cryptsetup', 'luksFormat', '-q', '--type', 'luks2', ...FAST_KDF, '--key-file', '-', image], {
    input,
  });
  shop.run(['clevis', 'luks', 'bind', '-y', '-k', '-', '-d', image, '-s', '1', 'tang', pin], { input });
  shop.run(['cryptsetup', 'luksRemoveKey', '--key-file', '-', image], { input });
  return image;
}

/** Returns a function that times one run of a command that prints the key of `image`. */
function stopwatch(shop, command, { image, env }) {
  const key = shop.run(command, { env });
  shop.run(['cryptsetup', 'open', '--test-passphrase', '--key-file', '-', image], { input: key });
  return () => {
    const started = performance.now();
    const printed = shop.run(command, { env });
    assert.ok(printed.equals(key), `${command.join(' ')} printed another key`);
    return performance.now() - started;
  };
}

export async function unlock({ shop, report, sized }) {
  const site = new Site(shop);
  const server = await site.serve('https');
  await site.addConfiguration(server);
  const node = site.enrolNode(server);
  const image = bindToTang(shop, await startTang(shop));
  const timeKbm = stopwatch(shop, kbm('kbmadm', 'unlock', node.image, '--print-key'), node);
  const timeClevis = stopwatch(shop, ['clevis', 'luks', 'pass', '-d', image, '-s', '1'], { image });
  const releasedBefore = await site.auditedReleases();

  const [ours, theirs] = [[], []];
  for (let run = 0; run < sized(RUNS); run++) {
    ours.push(timeKbm());
    theirs.push(timeClevis());
  }
  await site.checkAudit(server, releasedBefore + ours.length);
  report.detail(`kbmadm unlock --print-key: ${spread(ours, ' ms')}`);
  report.detail(`clevis luks pass: ${spread(theirs, ' ms')}`);
  const ratio = median(ours) / median(theirs);
  const result = `${whole(median(ours))} ms, ${times(ratio)} clevis's ${whole(median(theirs))} ms`;
  report.figure('Unlock', result);
}
