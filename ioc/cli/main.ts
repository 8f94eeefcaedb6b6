#!/usr/bin/env node
import { Command } from "commander";
import { VERSION } from "../package.js";

const program = new Command("pmac-ioc")
  .description("A soft IOC for Delta Tau PMAC motion controllers, serving MQTT and EPICS Channel Access")
  .version(VERSION);

await program.parseAsync();
