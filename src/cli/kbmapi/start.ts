#!/usr/bin/env node
// Signals are dealt with before the command is loaded, which is most of its start-up.
import { forbidDebugger } from '../../common/debugger.js';
import { holdHangups } from '../shared/hangup.js';

if (process.argv.includes('serve')) holdHangups();
await forbidDebugger();
await import('./main.js');
